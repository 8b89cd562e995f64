"""A sample of each thing that release bbf54e1 stored in a new way. None is rewritten.

Its agents of format 3, signals, watchers and midpoint trajectories are in the other golden tests.
"""

import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from released_rows import assert_same_rows
from stable_baselines3 import PPO

import mcg

STORED = Path(__file__).parent / "golden" / "stored-bbf54e1"
MESSAGE = b"Meet me at noon."


def stored_spec(name):
    return EnvSpec.from_json((STORED / f"{name}.spec.json").read_text("utf-8"))


@pytest.mark.parametrize(
    ("agent", "temperature"),
    [
        ("live.zip", None),  # Its wrappers and options were read from a live model.
        ("maskable.zip", None),
        ("recurrent.zip", None),
        ("rescaled.zip", None),
        ("scaled-action.onnx", 0.3),
        ("values.onnx", 1.0),
        # The release guessed how to read these four, or misread them.
        ("unnamed-state.onnx", None),  # An input was paired with the output of its size.
        ("mask-as-state.onnx", 1.0),  # The input `action_mask` was fed with the logits.
        ("sigmoid.onnx", None),  # What entered the last Sigmoid was taken as the logits.
        ("integers.onnx", None),  # Div kept its remainder, and OneHot ignored a negative index.
    ],
)
def test_trajectory(agent, temperature):
    path = STORED / agent
    guess = mcg.receive(path.with_suffix(".npz"), agent=path, temperature=temperature)
    assert guess.message == MESSAGE


def test_dataset_of_an_agent_with_wrappers(monkeypatch):
    monkeypatch.chdir(STORED)  # The header names its agent by a relative path.
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(STORED / "minari"))
    assert mcg.receive(mcg.datasets.from_minari("noon-v0")).message == MESSAGE


def test_environment_specs():
    env, envs = gym.make(stored_spec("CodeCart")), gym.make_vec(stored_spec("vector"))
    assert envs.num_envs == 2
    assert (env.reset(seed=0)[0]["message"] == envs.reset(seed=0)[0]["message"][0]).all()


def test_game_file():
    spec = mcg.envs.find_game(STORED / "game.toml")
    assert (spec.agent, spec.receiver_agent) == ("CodePong-2", "CodePong")
    assert spec.options == {"sticky_actions": 0.25}


@pytest.mark.filterwarnings("ignore:You have specified a mini-batch size")
@pytest.mark.filterwarnings("ignore:The agent missed its goal")
def test_checkpoint(tmp_path, monkeypatch):
    shutil.copy(STORED / "ppo.checkpoint", tmp_path)
    learn, starts = PPO.learn, []

    def noting_the_start(model, *arguments, **options):
        starts.append(model.num_timesteps)
        return learn(model, *arguments, **options)

    monkeypatch.setattr(PPO, "learn", noting_the_start)
    settings = {"steps": 512, "hidden": [8], "environments": 1}
    mcg.train.train("CartPole-v1", tmp_path / "ppo", algo="ppo", resume=True, **settings)
    assert starts == [256]


@pytest.mark.parametrize("kept", [True, False])
def test_journal(tmp_path, monkeypatch, kept):
    """Its games are not played again, and playing them again gives the same rows."""
    monkeypatch.chdir(STORED)
    journal, lines = tmp_path / "journal", (STORED / "sweep.jsonl").read_bytes()
    journal.write_bytes(lines if kept else b"")
    agent = mcg.load_agent("live.zip", wrappers=["TimeFeatureWrapper", "VecFrameStack(n_stack=2)"])
    options = {"prior": "bytes", "tokens": [1, 8], "games": 2, "couplers": ["midpoint"]}
    rows = mcg.eval.sweep("CartPole-v1", agents=[agent], **options, journal=journal)
    assert_same_rows(rows, STORED / "sweep-rows.json")
    assert not kept or journal.read_bytes() == lines


def test_journal_of_watching(tmp_path):
    journal = Path(shutil.copy(STORED / "watch.jsonl", tmp_path))
    options = {"sizes": [8], "distortions": ["none", "noise-10"], "episodes": 1, "games": 1}
    rows = mcg.eval.watch_sweep("CodeCart", "states", **options, journal=journal)
    assert_same_rows(rows, STORED / "watch-rows.json")
    assert journal.read_bytes() == (STORED / "watch.jsonl").read_bytes()
