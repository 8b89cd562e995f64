"""A sample of each thing that release d7c73fd stored. None is rewritten.

Its footage, watchers, keys and cover texts are those of the other golden tests.
"""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from released_rows import assert_same_rows

import mcg

STORED = Path(__file__).parent / "golden" / "stored-d7c73fd"
MESSAGE = b"Meet me at noon."


def stored(name):
    return json.loads((STORED / name).read_bytes())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("run", {"agent": "run"}),
        ("imported", {}),
        ("prior", {}),
        # The release guessed the statistics or the wrappers of these three, and guessed wrongly.
        ("dqn", {"agent": "shared-folder/dqn.zip", "temperature": 1.0}),
        ("elapsed", {"agent": "elapsed.zip"}),
        ("rescaled", {"agent": "rescaled.zip"}),
    ],
)
def test_trajectory(name, options, monkeypatch):
    monkeypatch.chdir(STORED)
    assert mcg.receive(f"{name}.npz", **options).message == MESSAGE


def test_dataset(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(STORED / "minari"))
    assert mcg.receive(mcg.datasets.from_minari("noon-v0")).message == MESSAGE


def test_environment_spec():
    env = gym.make(EnvSpec.from_json((STORED / "CodePong.spec.json").read_text("utf-8")))
    assert env.reset(seed=0)[0] in env.observation_space


@pytest.mark.filterwarnings("ignore:SAC missed its target", "ignore:The agent missed its goal")
def test_checkpoint(tmp_path):
    shutil.copy(STORED / "sac.checkpoint", tmp_path)
    settings = {"steps": 200, "hidden": [8], "environments": 2, "learning_starts": 50}
    agent = mcg.train.train("CartPole-v1", tmp_path / "sac", algo="sac", resume=True, **settings)
    assert agent.fingerprint == "b337b086f1cc6b6d"


@pytest.mark.parametrize("kept", [True, False])
def test_journal(tmp_path, monkeypatch, kept):
    """Its games are not played again, and playing them again gives the same rows."""
    monkeypatch.chdir(STORED)
    journal, lines = tmp_path / "journal", (STORED / "sweep.jsonl").read_bytes()
    journal.write_bytes(lines if kept else b"")
    options = {"prior": "bytes", "tokens": [4, 400], "games": 2, "couplers": ["interval"]}
    rows = mcg.eval.sweep("Pendulum-v1", agents=["imported", "run"], **options, journal=journal)
    assert_same_rows(rows, STORED / "sweep-rows.json")
    assert not kept or journal.read_bytes() == lines
