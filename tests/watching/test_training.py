import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stored import GOLDEN

import mcg
from mcg._utils.files import data_folder
from mcg.agents import Agent
from mcg.watching import Watcher, broadcast, train_watcher, watch
from mcg.watching._playing import targets
from mcg.watching.features._fitting import BINS

TRACKER = """
def track(frame):
    weights = frame[..., 0].sum(axis=0) ** 2.0
    return [weights @ range(len(weights)) / weights.sum()]

def forget(frame):
    pass
"""


class Walk(gym.Env):
    """A dot on black that steps left or right: one readable bit a step, away from the walls."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        self.place = 32
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.place += 4 * action - 2
        return np.float32([self.place / 32 - 1]), 0.0, abs(self.place - 32) > 24, False, {}

    def render(self):
        frame = np.zeros((16, 64, 3), np.uint8)
        frame[4:12, self.place - 2 : self.place + 2] = 255
        return frame


def fair(_):
    return [0.5, 0.5]


def test_a_target_is_uniform_on_the_interval():
    expected = np.zeros(BINS)
    expected[:3] = [0.25, 0.5, 0.25]
    np.testing.assert_allclose(targets(np.array([0.5, 2.5]) / BINS, BINS), expected)


def test_a_users_tracker_and_a_game_on_black(tmp_path):
    exec(TRACKER, names := {})
    game, options = Walk("rgb_array"), {"agent": fair, "tracker": names["track"]}
    watcher = train_watcher(game, tmp_path / "watcher", view="video", steps=2000, **options)
    assert 0.75 < watcher.bits <= 1
    broadcast(game, b"dot", tmp_path / "a.mp4", watcher=watcher, seed=0, **options)
    assert (
        watch(game, tmp_path / "a.mp4", watcher=tmp_path / "watcher", **options).message == b"dot"
    )
    with pytest.raises(mcg.McgError, match="trained with the tracker track; pass that"):
        watch(game, tmp_path / "a.mp4", watcher=watcher)
    with pytest.raises(mcg.McgError, match="returned 2 numbers where 1"):
        watch(game, tmp_path / "a.mp4", watcher=watcher, tracker=lambda frame: [1, 2])


@pytest.mark.slow
def test_a_watcher_learns_a_game_from_its_pixels(tmp_path):
    game = Walk("rgb_array")
    assert train_watcher(game, tmp_path / "w", view="video", agent=fair, steps=1000).bits > 0.5
    broadcast(game, b"dot", tmp_path / "a.mp4", agent=fair, watcher=tmp_path / "w", seed=0)
    assert watch(game, tmp_path / "a.mp4", watcher=tmp_path / "w").message == b"dot"


def test_a_watcher_that_sees_nothing_is_said_to(tmp_path):
    game = gym.wrappers.TransformObservation(Walk(), np.zeros_like, None)
    with pytest.warns(UserWarning, match="too few for any message"):
        watcher = train_watcher(game, view="states", agent=fair, steps=1000)
    with pytest.raises(mcg.McgError, match="observations do not show its actions"):
        broadcast(game, b"", tmp_path / "a.csv", agent=fair, watcher=watcher)


def test_a_seed_repeats_the_training(tmp_path):
    for name in "ab":
        train_watcher(Walk(), tmp_path / name, view="states", agent=fair, steps=1000, seed=5)
    assert len({path.read_bytes() for path in tmp_path.glob("*/weights.safetensors")}) == 1


class Doubled(Agent):
    """Acts in two dimensions of unequal size, on a stack of frames that it adds itself."""

    name = fingerprint = "doubled"

    def wrap(self, env):
        return gym.wrappers.FrameStackObservation(env, 2)

    def check_fits(self, env):
        assert env.observation_space.shape == (2, 2)

    def probabilities(self, observation):
        return np.array([[0.5, 0.5, 0.0], [1 / 3] * 3])

    def to_action(self, observation, symbols, rng):
        return np.array(symbols)


class Mirror(gym.Env):
    action_space = observation_space = gym.spaces.MultiDiscrete([2, 3])

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(2, int), {}

    def step(self, action):
        self.steps += 1
        return action, 0.0, self.steps == 100, False, {}


def test_several_dimensions_and_a_log_without_the_agents_frame_stack(tmp_path):
    watcher = train_watcher(Mirror(), view="states", agent=Doubled(), steps=2000)
    assert 2.2 < watcher.bits < np.log2(6)
    broadcast(Mirror(), b"two", tmp_path / "a.csv", agent=Doubled(), watcher=watcher, seed=0)
    assert (tmp_path / "a.csv").read_text().startswith("observation_0,observation_1\n0,0\n")
    assert watch(Mirror(), tmp_path / "a.csv", watcher=watcher).message == b"two"


def test_continuous_actions_from_the_command_line(cli):
    game = "Pendulum-v1", "--agent", GOLDEN / "agents" / "format-1"
    training = "--view", "states", "--steps", 3000, "--observation-noise", 0
    assert "readable bits a step" in cli("train-watcher", *game, *training, "-o", "watcher")[2]
    cli("broadcast", *game, "Swing.", "--watcher", "watcher", "-o", "a.csv", "--seed", 0)
    assert cli("watch", "Pendulum-v1", "a.csv", "--watcher", "watcher") == (0, b"Swing.", "")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("CodeCart --view film", "is not one of 'states', 'video'"),
        ("CodeCart --view states --steps 10", "at least 1,000"),
        ("CodeCart --view states --observation-noise -1", "noise must be"),
        ("CodeCart --view states --tracker tracker.py:track", "a tracker is for video"),
        ("CodeCart --view video --tracker tracker.py:trak", "has no 'trak'"),
        ("CodeCart --view video --tracker none.py:track", "cannot load the tracker"),
        ("CodeCart --view video --tracker builtins:repr", "must return numbers"),
        ("CodeCart --view video --tracker tracker.py:forget", "not None"),
        ("CodeCart --view video --tracker numpy:ravel", "here are 720,000"),
        ("CodeGrid --view video --tracker built-in", "no built-in tracker"),
    ],
)
def test_refusals(refused, arguments, cause):
    Path("tracker.py").write_text(TRACKER)
    assert cause in refused("train-watcher", *arguments.split(), "-o", "watcher")


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        ("CodeCart", {"view": "video", "observation_noise": 0.25}, "not of video"),
        ("CodeGrid", {"view": "states", "observation_noise": 0.1}, "CodeGrid has none"),
        ("CodeCart", {"view": "states", "overwrite": True}, "needs a folder"),
    ],
)
def test_an_option_without_an_effect_is_refused(game, options, cause):
    with pytest.raises(mcg.McgError, match=cause):
        train_watcher(game, **options)


def test_a_watcher_of_format_1_is_saved_in_the_newest(tmp_path):
    old = Watcher.load(GOLDEN / "watchers/features")
    old.save(tmp_path / "watcher")
    assert json.loads((tmp_path / "watcher/watcher.json").read_text())["format"] == 2
    assert Watcher.load(tmp_path / "watcher").fingerprint == old.fingerprint


@pytest.mark.parametrize(
    ("edit", "cause"), [({"format": 3}, "has format 3"), ({"columns": [None]}, "damaged")]
)
def test_a_changed_folder_is_refused(tmp_path, edit, cause):
    folder = shutil.copytree(data_folder("watching") / "CodeCart-states", tmp_path / "watcher")
    about = json.loads((folder / "watcher.json").read_text())
    (folder / "watcher.json").write_text(json.dumps(about | edit))
    with pytest.raises(mcg.McgError, match=cause):
        Watcher.load(folder)


def test_a_watcher_and_an_agent_never_replace_each_other(refused):
    shutil.copytree(data_folder("agents") / "CodeCart", "agent")
    shutil.copytree(data_folder("watching") / "CodeCart-states", "watcher")
    for arguments, kept in [
        ("train-watcher CodeCart --view states", "agent"),
        ("train CodeGrid", "watcher"),
        ("import CodeCart model.zip", "watcher"),
    ]:
        cause = refused(*arguments.split(), "-o", kept, "--overwrite")
        assert f"the {kept} there would lose its weights" in cause
    with pytest.raises(mcg.McgError, match="would lose its weights"):
        Watcher.load("watcher").save("agent")
    assert mcg.load_agent("agent").fingerprint == mcg.load_agent("CodeCart").fingerprint
