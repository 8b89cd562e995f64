"""`gym.make_vec`, which treats our games as it does CartPole, and Gymnasium's vector wrappers."""

import functools
import importlib.util
import os
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import RecordEpisodeStatistics, TransformReward
from gymnasium.wrappers import vector as wrappers

from mcg.envs import VectorCodingGame, bundled_games

GAME = "mcg/CodeCart-v0"
SHORT = {"message_length": 2, "episode_steps": 3}


def first_messages(envs):
    return envs.reset(seed=0)[0]["message"].tolist()


@pytest.mark.parametrize("name", ["CartPole-v1", GAME])
@pytest.mark.parametrize(
    "options", [{"wrappers": [RecordEpisodeStatistics]}, {"vector_kwargs": {"copy": False}}]
)
def test_wrappers_and_vector_kwargs_need_the_sync_mode_as_cartpoles_do(name, options):
    with pytest.raises(gym.error.Error, match=next(iter(options))):
        gym.make_vec(name, 2, **options)
    assert type(gym.make_vec(name, 2, "sync", **options)) is SyncVectorEnv


@pytest.mark.parametrize(
    "stored",
    [
        lambda spec: spec,
        lambda spec: EnvSpec.from_json(spec.to_json()),
        lambda spec: pickle.loads(pickle.dumps(spec)),
    ],
    ids=["live", "json", "pickle"],
)
def test_a_games_own_spec_needs_no_mode(stored):
    envs = gym.make_vec(stored(gym.make(f"mcg:{GAME}", **SHORT).spec), 2)
    assert first_messages(envs) == first_messages(gym.make_vec(GAME, 2, **SHORT))


def test_a_vectors_own_spec_makes_it_again():
    envs = gym.make_vec(GAME, 2, wrappers=[], vector_kwargs={}, copy=False)
    for each in (envs, gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))):
        assert (type(each), each.num_envs, each.unwrapped.copy) == (VectorCodingGame, 2, False)
    with pytest.raises(gym.error.Error, match="with the wrappers argument"):
        gym.make_vec(GAME, 2, "vector_entry_point", wrappers=[RecordEpisodeStatistics])


class Painter(gym.Env):
    """Pictures and continuous actions, which some of the wrappers need."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 1000}  # noqa: RUF012
    observation_space = gym.spaces.Box(0, 255, (4, 4, 3), np.uint8)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.render(), {}

    def step(self, action):
        return self.render(), float(action[0]), False, False, {}

    def render(self):
        return self.np_random.integers(256, size=(4, 4, 3), dtype=np.uint8)


gym.register("test/Painter-v0", Painter)


def pictures(envs):
    space = envs.single_observation_space["state"]
    return wrappers.VectorizeTransformObservation(
        envs,
        gym.wrappers.TransformObservation,
        func=lambda it: it["state"],
        observation_space=space,
    )


def floats(envs):
    return wrappers.DtypeObservation(pictures(envs), np.float32)


# How to apply those that need arguments, or observations of another kind than a dict.
RECIPES = {
    "ArrayConversion": lambda envs: wrappers.ArrayConversion(envs, np, np),
    "ClipReward": lambda envs: wrappers.ClipReward(envs, 0, 0.5),
    "DtypeObservation": floats,
    "FilterObservation": lambda envs: wrappers.FilterObservation(envs, ["message"]),
    "GrayscaleObservation": lambda envs: wrappers.GrayscaleObservation(pictures(envs)),
    "NormalizeObservation": lambda envs: wrappers.NormalizeObservation(floats(envs)),
    "RecordVideo": lambda envs: wrappers.RecordVideo(envs, "videos"),
    "RescaleAction": lambda envs: wrappers.RescaleAction(envs, np.float32(0), np.float32(1)),
    "RescaleObservation": lambda envs: wrappers.RescaleObservation(floats(envs), 0, 1),
    "ReshapeObservation": lambda envs: wrappers.ReshapeObservation(pictures(envs), (16, 3)),
    "ResizeObservation": lambda envs: wrappers.ResizeObservation(pictures(envs), (2, 2)),
    "TransformAction": lambda envs: wrappers.TransformAction(envs, np.negative),
    "TransformObservation": lambda envs: wrappers.TransformObservation(envs, dict),
    "TransformReward": lambda envs: wrappers.TransformReward(envs, np.negative),
    "VectorizeTransformAction": lambda envs: wrappers.VectorizeTransformAction(
        envs, gym.wrappers.ClipAction
    ),
    "VectorizeTransformObservation": pictures,
    "VectorizeTransformReward": lambda envs: wrappers.VectorizeTransformReward(
        envs, TransformReward, func=abs
    ),
}
# The project installs neither JAX nor MoviePy, so these run only where those are present.
NEEDS = {"JaxToNumpy": "jax", "JaxToTorch": "jax", "RecordVideo": "moviepy"}


def plain(value):
    """Turn every kind of dict and array into a built-in one, and leave out an episode's seconds."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items() if key != "t"}
    if isinstance(value, tuple | list):
        return list(map(plain, value))
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def results(name, mode):
    game = {"game": "test/Painter-v0", "agent": lambda _: ([0.0], 0.5), "render_mode": "rgb_array"}
    envs = gym.make_vec(GAME, 2, mode, **game, **SHORT)
    envs = (RECIPES.get(name) or getattr(wrappers, name))(envs)
    actions = np.float32([[0.25], [0.75]])
    if "Torch" in name:
        actions = importlib.import_module("torch").tensor(actions)
    played = [envs.reset(seed=0), *(envs.step(actions) for _ in range(3))]
    envs.close()
    return plain(played)


@pytest.mark.parametrize("name", wrappers.__all__)
def test_each_vector_wrapper_gives_what_it_gives_over_the_sync_mode(name, tmp_path, monkeypatch):
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    monkeypatch.chdir(tmp_path)
    ours = results(name, "vector_entry_point")
    assert "'guess'" in str(ours[3])
    assert data_equivalence(ours, results(name, "sync"), exact=True)


# These need continuous actions or pictures, and so do not fit the base games either.
NOT_FOR_OURS = {"ClipAction", "RescaleAction", "VectorizeTransformAction"}
NOT_FOR_OURS |= {"GrayscaleObservation", "ReshapeObservation", "ResizeObservation"}


def flat(envs):
    return wrappers.DtypeObservation(wrappers.FlattenObservation(envs), np.float32)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("game", bundled_games())
def test_every_vector_wrapper_runs_over_each_bundled_game(game, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipes = RECIPES | {
        "DtypeObservation": flat,
        "NormalizeObservation": lambda envs: wrappers.NormalizeObservation(flat(envs)),
        "RescaleObservation": lambda envs: wrappers.RescaleObservation(
            flat(wrappers.FilterObservation(envs, ["message"])), 0, 1
        ),
        "TransformAction": lambda envs: wrappers.TransformAction(envs, np.abs),
    }
    make = functools.partial(gym.make_vec, f"mcg/{game}-v0", 2, prior=4, episode_steps=2)
    plain_game, drawn_game = make(), make(render_mode="rgb_array")
    for name in sorted(set(wrappers.__all__) - NOT_FOR_OURS):
        if name in NEEDS and (name.startswith("Jax") or not importlib.util.find_spec(NEEDS[name])):
            continue
        envs = drawn_game if name in ("HumanRendering", "RecordVideo") else plain_game
        envs.metadata = envs.metadata | {"render_fps": 1000}  # Do not wait for the screen.
        envs = (recipes.get(name) or getattr(wrappers, name))(envs)
        actions = np.ones(2, int)
        if "Torch" in name:
            actions = importlib.import_module("torch").tensor(actions)
        envs.reset(seed=0)
        assert "'guess'" in str(plain([envs.step(actions) for _ in range(3)][1])), name


@pytest.mark.parametrize("game", bundled_games())
def test_stable_baselines3s_vector_runs_each_bundled_game(game):
    from stable_baselines3.common.env_util import make_vec_env

    envs = make_vec_env(f"mcg/{game}-v0", 2, seed=0, env_kwargs={"prior": 4, "episode_steps": 1})
    envs.reset()
    assert ["correct" in info for info in envs.step(np.ones(2, int))[3]] == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize("game", bundled_games())
def test_torchrl_runs_each_bundled_game(game):
    from torchrl import envs as torchrl

    env = torchrl.GymEnv(f"mcg/{game}-v0", episode_steps=5)
    torchrl.check_env_specs(env)
    steps = env.rollout(12, break_when_any_done=False)
    assert steps["next", "done"].sum() == 2
    assert steps["message"].shape[0] == 12


@pytest.mark.slow
@pytest.mark.parametrize("version", ["oldest", "newest"])
def test_all_of_this_on_another_gymnasium(version, tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    [allowed] = [it for it in project["project"]["dependencies"] if it.startswith("gymnasium")]
    wanted = allowed.replace(">=", "==") if version == "oldest" else allowed
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", tmp_path, wanted]
    subprocess.run(pip, check=True)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    code = (
        f"import gymnasium, pytest; assert gymnasium.__file__.startswith({str(tmp_path)!r}); "
        f"raise SystemExit(pytest.main(['-q', {__file__!r}]))"
    )
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path}, check=True)
