"""Curves, TensorBoard, callbacks, flags, and games of every kind of observation."""

import csv
import json
import sys
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from PIL import Image
from small_games import QUICK, Catch, Coin, Sign, lobby
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback

import mcg
from mcg import McgError
from mcg.agents import Graph
from mcg.envs import game_or_function
from mcg.train import play, train

pytestmark = pytest.mark.filterwarnings("ignore:The agent", "ignore:SAC missed")

SAC = {"algo": "sac", "learning_starts": 32, "batch_size": 16, "hidden": [16], "progress": False}
DARK, LIT = np.zeros((8, 6, 3), np.uint8), np.zeros((8, 6, 3), np.uint8)
LIT[1:5, 3:, 0] = 255
PICTURE, FAR = Box(0, 255, LIT.shape, np.uint8), Box(-np.inf, np.inf, (1,))
SIGNS = {
    "far from zero": (FAR, np.float32([1000]), np.float32([1001])),
    "dict": (Dict(b=FAR, a=Discrete(2)), *({"b": np.float32([5]), "a": a} for a in (0, 1))),
    "nested": (Dict(a=Tuple([Discrete(2, start=3)])), {"a": (3,)}, {"a": (4,)}),
    "awkward key": (Dict(type=Discrete(2)), {"type": 0}, {"type": 1}),
    "colour": (PICTURE, DARK, LIT),
    "grey": (Box(0, 255, (8, 6), np.uint8), DARK[..., 0], LIT[..., 0]),
    "floats": (Box(0, 1, LIT.shape), np.float32(DARK), np.float32(LIT / 255)),
    "dict with a picture": (
        Dict(view=PICTURE, speed=FAR),
        *({"view": view, "speed": np.float32([500])} for view in (DARK, LIT)),
    ),
}


@pytest.mark.parametrize("kind", SIGNS)
def test_every_kind_of_observation_is_learnt(kind, tmp_path):
    options = QUICK | {"steps": 640, "learning_rate": 0.005, "batch_size": 32}
    train(partial(Sign, *SIGNS[kind]), tmp_path / "a", **options)
    agent, (_, first, second) = mcg.load_agent(tmp_path / "a"), SIGNS[kind]
    assert agent.probabilities(first)[0] > 0.7 < agent.probabilities(second)[1]
    assert isinstance(agent.network, Graph) == (kind in list(SIGNS)[4:])


@pytest.mark.parametrize("kind", ["dict", "colour", "dict with a picture"])
def test_an_off_policy_run_takes_them_too_and_resumes(kind, tmp_path):
    game, options = partial(Sign, *SIGNS[kind]), SAC | {"steps": 128}
    first = train(game, tmp_path / "a", keep_checkpoint=True, **options)
    again = train(game, tmp_path / "a", resume=True, overwrite=True, **options)
    assert again.fingerprint == first.fingerprint
    assert isinstance(first.network, Graph) == (kind != "dict")


@pytest.mark.slow
def test_a_game_is_learnt_from_its_pixels(tmp_path):
    agent = train(Catch, tmp_path / "a", min_return=0.9, steps=100_000, progress=False)
    played = [play(agent, Catch(), seed) for seed in range(500)]
    assert np.mean([episode.total_reward for episode in played]) > 0.87  # Random play gets 1/8.
    assert np.mean([episode.bits / episode.steps for episode in played]) > 0.7
    trajectory = mcg.load(Catch(), agent=agent).send("Hello.", seed=0)
    assert mcg.receive(trajectory, agent=tmp_path / "a").message == "Hello."


@pytest.mark.usefixtures("plots")
@pytest.mark.parametrize(
    ("game", "options"),
    [(Coin, QUICK | {"steps": 1024}), (Coin, SAC | {"steps": 128}), (lobby, {"progress": False})],
)
def test_curves_are_written_and_tensorboard_reads_the_same(game, options, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    train(game, tmp_path / "a", tensorboard_log=tmp_path / "logs", **options)
    with (tmp_path / "a" / "curves.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) >= 4
    events = EventAccumulator(str(tmp_path / "logs" / "a_1")).Reload()
    for key in ("return", "bits_a_step", "temperature"):
        logged = [(event.step, event.value) for event in events.Scalars(f"curves/{key}")]
        written = [(int(row["step"]), float(row[key])) for row in rows]
        np.testing.assert_allclose(logged, written, rtol=1e-6, atol=1e-30)
    assert np.ptp(Image.open(tmp_path / "a" / "curves.png")) > 0


def test_a_callback_sees_the_steps_and_can_stop_them(tmp_path):
    class Stop(BaseCallback):
        def _on_step(self):
            assert self.locals["infos"][0]["episode"]["r"] == self.locals["rewards"][0]
            return self.num_timesteps < 320

    train(Coin, tmp_path / "a", callback=Stop(), **QUICK)
    assert (
        json.loads((tmp_path / "a" / "agent.json").read_text())["training"]["result"]["steps"]
        == 320
    )


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
@pytest.mark.parametrize("algo", ["soft-ppo", "ppo"])
def test_stable_baselines_own_callbacks_get_the_game_as_it_is(algo, tmp_path):
    """The plain ppo sees scaled observations, so it would fail on those of `EvalCallback`."""
    game = partial(Sign, Box(1000, 1001, (1,)), np.float32([1000]), np.float32([1001]))
    judge = EvalCallback(game(), eval_freq=40, n_eval_episodes=20, verbose=0)
    saver = CheckpointCallback(40, str(tmp_path))
    options = QUICK | {"algo": algo, "steps": 640, "n_steps": 8, "batch_size": 64}
    train(game, tmp_path / "a", callback=[judge, saver], **options)
    assert judge.last_mean_reward == 1
    if algo == "soft-ppo":
        saved = mcg.load_agent(tmp_path / "rl_model_640_steps.zip")
        assert saved.probabilities([1000])[0] > 0.7 < saved.probabilities([1001])[1]


def test_set_gives_any_setting(cli, tmp_path):
    warnings.simplefilter("default")
    flags = ["--set", "hidden=[4]", "--set", "gamma=.9", "--set", "n-epochs=1", "--device", "cpu"]
    status, _, errors = cli(
        "train", "CartPole-v1", "-o", "a", "--steps", 32, "--min-return", 400, *flags
    )
    used = json.loads((tmp_path / "a" / "agent.json").read_text())["training"]
    assert (status, used["hidden"], used["gamma"], used["min_return"]) == (0, [4], 0.9, 400)
    assert used["algorithm_options"] == {"n_epochs": 1}
    assert "mcg: warning: The agent missed its goal" in errors
    assert "The goal is 400" in errors.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--set gamma", "KEY=VALUE"),
        ("--set gama=0.9", "did you mean 'gamma'"),
        ("--set gamma=high", "gamma must be"),
        ("--set steps=5 --steps 6", "given twice"),
        ("--set resume=true", "no setting"),
        ("--set network=cnn", "needs an image"),
        ("--min-return nan", "must be a number"),
        ("--min-return 9 --temperature 1", "not both"),
        ("--min-return 9 --algo ppo", "use --algo soft-ppo"),
        ("--device banana", "unknown device"),
        ("--device cuda:99", "not available"),
        ("--tensorboard-log logs", r"markov-coding-games[tensorboard]"),
    ],
)
def test_bad_flags_are_named(flags, cause, refused, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    assert cause in refused("train", "CartPole-v1", "-o", "a", "-q", *flags.split())
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        (Coin, {"steps": 8, "bins": 4}, "bins has no effect"),
        (Coin, {"steps": 8, "device": "cuda:99"}, "not available"),
        (lobby, {"algo": "value-iteration", "hidden": [4]}, "hidden has no effect"),
        (lobby, {"algo": "value-iteration", "callback": print}, "callback has no effect"),
    ],
)
def test_an_option_without_effect_is_refused(game, options, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        train(game, tmp_path / "a", progress=False, **options)


def test_a_games_function_must_make_new_environments(tmp_path):
    env = Coin()
    with pytest.raises(McgError, match="new environment at each call"):
        train(lambda: env, tmp_path / "a")
    with pytest.raises(McgError, match="must return one Gymnasium environment, not str"):
        train(lambda: "CartPole-v1", tmp_path / "a")
    with pytest.raises(TypeError, match="pass a function"):
        train(env, tmp_path / "a")


@pytest.mark.parametrize(
    "option", [int, np.int64, lambda n: [n], lambda n: {"size": n}, lambda n: np.full(2, n)]
)
@pytest.mark.parametrize(
    "maker",
    [
        lambda value: lambda: Sign(FAR, value),
        lambda value: lambda space=FAR, shown=value: Sign(space, shown),
        lambda value: lambda *, shown=value: Sign(FAR, shown),
        lambda value: partial(Sign, FAR, value),
    ],
)
def test_functions_that_make_other_games_share_no_checkpoint_or_journal(maker, option):
    names = [game_or_function(maker(option(n))).environment for n in (5, 5, 6)]
    assert names[0] == names[1] != names[2]


def test_a_sweep_takes_a_function():
    options = {"agents": ["CodeGrid"], "prior": "bytes", "tokens": [1], "games": 4}
    rows = mcg.eval.sweep(lambda: gym.make("mcg/Grid-v0").unwrapped, **options)
    assert [rows[0] | {"game": "CodeGrid"}] == mcg.eval.sweep("CodeGrid", **options)


def test_the_command_logs_to_tensorboard(cli, tmp_path):
    words = "train CodeGrid -o a -q --min-return 0.5 --tensorboard-log logs"
    assert cli(*words.split())[0] == 0
    assert [*tmp_path.glob("logs/*/events.*")]
