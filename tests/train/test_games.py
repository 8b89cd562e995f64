"""Games as people write them: what is trained, what the agent keeps, and what is refused."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from small_games import QUICK, Coin, Table

import mcg
from mcg import McgError
from mcg.envs import GameSpec, game_or_function
from mcg.train import planned_game, train

BRIEF = QUICK | {"steps": 64}
pytestmark = pytest.mark.filterwarnings("ignore:The agent")


class OldReset(Coin):
    def reset(self):
        return super().reset()[0]


class BareReset(Coin):
    def reset(self, *, seed=None, options=None):
        return super().reset()[0]


class OldStep(Coin):
    def step(self, action):
        return np.float32([10]), 0.0, True, {}


class NanObservation(Coin):
    def step(self, action):
        return np.float32([np.nan]), 0.0, True, False, {}


class NanReward(Coin):
    def step(self, action):
        return np.float32([10]), np.nan, True, False, {}


class IntegerBox(Coin):
    action_space = gym.spaces.Box(0, 5, (), np.int64)


class Errand(Coin):
    observation_space = gym.spaces.Dict(view=Coin.observation_space, brief=gym.spaces.Text(9))

    def reset(self, **options):
        return {"view": np.float32([10]), "brief": "fetch"}, {}

    def step(self, action):
        return self.reset()[0], float(action), True, False, {}


class DrawnOnce(Coin):
    def __init__(self):
        self.prize = np.random.default_rng().uniform(0, 1e6)

    def step(self, action):
        return np.float32([10]), self.prize, True, False, {}


@pytest.mark.parametrize(
    ("game", "cause"),
    [
        (OldReset, "reset must take seed="),
        (BareReset, r"reset must return \(observation, info\)"),
        (OldStep, "step must return"),
        (lambda: gym.wrappers.TimeLimit(OldStep(), 5), "step must return"),
        (NanObservation, "observation that holds NaN"),
        (NanReward, "reward that .* NaN"),
        (IntegerBox, "Box of int64; make them MultiDiscrete"),
        (Errand, r"'brief' .*FilterObservation\(filter_keys=\['view'\]\)"),
        (lambda: gym.wrappers.NormalizeObservation(Coin()), "running statistics"),
        (lambda: gym.wrappers.NormalizeReward(Coin()), "running statistics"),
        (GameSpec("lake", "FrozenLake-v1", options={"map_name": None}), "differ in their map"),
        (lambda: gym.make("FrozenLake-v1", desc=generate_random_map()), "their option desc"),
        (DrawnOnce, "differ in their play"),
    ],
)
def test_a_games_fault_is_named_and_nothing_is_left(game, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        train(game, tmp_path / "a", **BRIEF)
    assert not any(tmp_path.iterdir())


def test_the_advice_for_a_text_observation_works(tmp_path):
    agent = train(
        Errand, tmp_path / "a", wrapper="FilterObservation(filter_keys=['view'])", **BRIEF
    )
    assert mcg.train.play(agent, Errand(), 0).steps == 1


def test_a_game_with_no_end_is_given_a_limit(tmp_path):
    with pytest.warns(UserWarning, match="no time limit.* 1,000 steps"):
        agent = train(
            lambda: Table([[(0, 0.0, False), (0, 1.0, False)]]), tmp_path / "a", min_return=800
        )
    assert agent.probabilities(0)[1] == pytest.approx(0.8, abs=0.001)


@pytest.mark.parametrize(
    ("game", "given", "threshold"),
    [
        ("CartPole-v1", {}, 475),
        ("CartPole-v1", {"noise": 0.1, "wrapper": "FrameStackObservation(stack_size=2)"}, 475),
        (lambda: gym.wrappers.FlattenObservation(gym.make("CartPole-v1")), {}, 475),
        (lambda: gym.make("CartPole-v1", sutton_barto_reward=True), {}, None),
        (lambda: gym.make("CartPole-v1", max_episode_steps=100), {}, None),
        (lambda: gym.wrappers.TimeLimit(gym.make("CartPole-v1"), 100), {}, None),
        (lambda: gym.wrappers.ClipReward(gym.make("CartPole-v1"), 0, 0.5), {}, None),
        (
            lambda: gym.wrappers.TimeLimit(
                gym.wrappers.ClipReward(gym.make("CartPole-v1"), 0, 0.5), 500
            ),
            {},
            None,
        ),
        ("CartPole-v1", {"wrapper": "FrameSkip"}, None),
    ],
)
def test_a_threshold_holds_only_for_the_registered_rewards(game, given, threshold):
    assert planned_game(game_or_function(game), given)[0].threshold == threshold


@pytest.mark.parametrize(
    "game",
    [
        GameSpec("dry", "FrozenLake-v1", options={"is_slippery": False}),
        lambda: gym.make("FrozenLake-v1", is_slippery=False),
    ],
)
def test_an_agent_keeps_its_options(game, tmp_path):
    train(game, tmp_path / "a", min_return=1, progress=False)
    played = {"prior": "bytes", "tokens": [1], "games": 10}
    assert mcg.eval.sweep("FrozenLake-v1", agents=[tmp_path / "a"], **played)[0]["mean_return"] == 1
    env = gym.make("mcg/CodeGrid-v0", game="FrozenLake-v1", agent=tmp_path / "a")
    env.reset(seed=0)
    assert [env.step(action)[0]["state"] for action in (1, 1, 2, 2, 1)] == [4, 8, 9, 10, 14]


MODULE = """
import gymnasium as gym, numpy as np
open("imported", "w").close()
gym.register("Pond-v0", "gymnasium.envs.classic_control:CartPoleEnv", max_episode_steps=20)

class Head(gym.ObservationWrapper):
    def __init__(self, env, size):
        super().__init__(env)
        self.size, self.observation_space = size, gym.spaces.Box(-9, 9, (size,))

    def observation(self, observation):
        return observation[: self.size]
"""


@pytest.fixture
def pond(tmp_path, monkeypatch):
    """Put a module in the working folder, and give a way to forget that it was imported."""

    def forget():
        sys.modules.pop("pond", None)
        gym.registry.pop("Pond-v0", None)
        Path("imported").unlink(missing_ok=True)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [place for place in sys.path if place not in ("", ".")])
    monkeypatch.setattr("mcg.agents.wrappers._own_code.cache_folder", lambda: tmp_path)
    Path("pond.py").write_text(MODULE)
    yield forget
    forget()


def test_a_named_wrapper_goes_with_the_agent_but_no_file_chooses_code(pond, cli, refused):
    wrappers = [
        "--wrapper",
        "pond:Head(size=3)",
        "--wrapper",
        "FrameStackObservation(stack_size=2)",
    ]
    assert cli("train", "CartPole-v1", *wrappers, "--steps", 64, "-o", "a")[0] == 0
    send = ["Hi", "--agent", "a", "--prior", "bytes", "-o", "run.npz"]
    pond()
    assert cli("send", "CartPole-v1", *send)[0] == 0
    assert np.load("run.npz")["observations"].shape[1:] == (2, 3)

    pond()
    [consent] = Path().glob("wrapper-*")
    consent.unlink()  # As on another machine.
    assert cli("receive", "run.npz", "--agent", "a")[1].strip() == b"Hi"
    assert "needs the wrapper pond:Head" in refused("send", "CartPole-v1", *send)
    assert not Path("imported").exists()
    assert cli("send", "pond:CartPole-v1", *send)[0] == 0

    stored = json.loads(Path("a/agent.json").read_text())
    for name, cause in (("os:system", "subclass"), ("gymnasium.wrappers:RecordVideo", "writes")):
        stored["environment"]["wrappers"] = [[name, {}]]
        Path("a/agent.json").write_text(json.dumps(stored))
        assert cause in refused("send", "CartPole-v1", *send)


def test_a_games_module_is_found_in_the_working_folder(pond):
    with mcg.envs.find_game("pond:Pond-v0").make_env() as env:
        assert env.spec.max_episode_steps == 20


def test_a_wrapper_that_cannot_be_kept_is_asked_for_by_name(tmp_path):
    def game():
        return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), np.negative, None)

    train(game, tmp_path / "a", **BRIEF)
    with pytest.raises(
        McgError, match="trained with TransformObservation, which it could not keep"
    ):
        mcg.load("CartPole-v1", agent=tmp_path / "a", prior="bytes")
    mcg.load(game(), agent=tmp_path / "a", prior="bytes")


class Doors(gym.Env):
    """Two of four doors are open at each step. `way` is how the game says which."""

    action_space = gym.spaces.Discrete(4)

    def __init__(self, way):
        self.way, parts = way, {"view": gym.spaces.Box(0, 1, (1,))}
        if way == "observation":
            parts["action_mask"] = gym.spaces.MultiBinary(4)
        elif way == "method":
            self.action_masks = lambda: self.open
        self.observation_space = gym.spaces.Dict(parts)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.open = np.int8(self.np_random.permutation(4) < 2)
        mask, seen = {"action_mask": self.open}, {"view": np.float32([0])}
        return seen | (
            mask if self.way == "observation" else {}
        ), mask if self.way == "info" else {}

    def step(self, action):
        assert self.open[action]
        seen, info = self.reset()
        return seen, float(action), self.np_random.random() < 0.2, False, info


@pytest.mark.parametrize("way", ["method", "info", "observation"])
def test_masks_are_obeyed_in_training_and_by_the_agent(way, tmp_path):
    train(lambda: Doors(way), tmp_path / "a", **BRIEF)
    sent = mcg.load(Doors(way), agent=tmp_path / "a", prior="bytes").send(b"doors", seed=0)
    assert mcg.receive(sent, agent=tmp_path / "a").message == b"doors"
    with pytest.raises(McgError, match="noise would not respect"):
        train(lambda: Doors(way), tmp_path / "b", noise=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"states_only": True}, "states only needs the game's transition table"),
        ({"noise": 0.1, "algo": "sac"}, "only soft-ppo and value-iteration train under noise"),
        ({"noise": 1.5}, "noise must be"),
        ({"wrapper": "Nothing"}, "unknown wrapper"),
        ({"wrapper": "nowhere:Nothing"}, "cannot load the wrapper"),
        ({"wrapper": "gymnasium.wrappers:NormalizeObservation"}, "statistics"),
    ],
)
def test_a_channel_or_a_wrapper_that_cannot_be_had_is_refused(options, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        train("CartPole-v1", tmp_path / "a", **options)
