"""Files of each format, which every release must read. They are never rewritten."""

import importlib
import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from released_rows import assert_same_rows

import mcg
from mcg.stego import reveal

GOLDEN = Path(__file__).parent / "golden"
STORED = GOLDEN / "stored"  # Made at commit 9367675.
MESSAGE = "Meet me at noon, Zoë: 7 o'clock."


def names(pattern):
    return sorted(path.name for path in GOLDEN.glob(pattern))


@pytest.mark.parametrize("name", names("*.npz"))
def test_trajectory(name):
    agent = GOLDEN / "agent" if name.startswith("Pendulum") else None
    expected = bytes(range(240, 256)) if name.startswith("binary") else MESSAGE
    assert mcg.receive(GOLDEN / name, agent=agent).message == expected


@pytest.mark.parametrize("name", names("*.txt"))
def test_cover_text(name):
    mode, coupler, _ = name.split(".")
    key = GOLDEN / "key" if mode == "keyed" else None
    assert reveal((GOLDEN / name).read_text("utf-8"), key, coupler=coupler) == MESSAGE


def test_none_has_gone_missing():
    assert (len(names("*.npz")), len(names("*.txt"))) == (19, 8)


@pytest.mark.parametrize(
    ("algorithm", "temperature"),
    [("SoftQ", None), ("DiscreteSAC", None), ("PPO", None), ("DQN", 0.5), ("SAC", None)],
)
def test_trajectory_of_a_saved_model(algorithm, temperature):
    path, agent = STORED / f"{algorithm}.npz", STORED / f"{algorithm}.zip"
    assert mcg.receive(path, agent=agent, temperature=temperature).message == MESSAGE


@pytest.mark.parametrize("algorithm", ["SoftQ", "DiscreteSAC"])
def test_saved_model_trains_on(algorithm):
    model = getattr(mcg.train, algorithm).load(STORED / f"{algorithm}.zip", gym.make("CartPole-v1"))
    assert model.learn(8, reset_num_timesteps=False).num_timesteps == 208


def test_trajectory_of_nested_observations():
    def policy(observation):
        return [0.3, 0.7] if observation["state"][0][2] > 0 else [0.6, 0.4]

    assert mcg.receive(STORED / "nested.npz", agent=policy).message == MESSAGE


def test_cover_after_a_prompt():
    model = mcg.priors.LanguageModel(prompt="It was a quiet evening.")
    text = (STORED / "prompted.txt").read_text("utf-8")
    for pasted in (text, text.strip()):
        assert reveal(pasted, GOLDEN / "key", model=model, coupler="interval") == MESSAGE


@pytest.mark.parametrize("name", ["CodeCart", "CodeGrid", "CodePong", "Pong", "wrapped"])
def test_environment_spec(name):
    spec = EnvSpec.from_json((STORED / f"{name}.spec.json").read_text("utf-8"))
    env = gym.make(spec)
    assert env.reset(seed=0)[0] in env.observation_space
    assert env.step(0)[0] in env.observation_space
    assert isinstance(env.observation_space, gym.spaces.Dict) == (name != "Pong")


@pytest.mark.filterwarnings("ignore:The agent missed its goal")
def test_checkpoint(tmp_path, monkeypatch):
    shutil.copy(STORED / "run.checkpoint", tmp_path)
    learn, starts = mcg.train.SoftQ.learn, []

    def noting_the_start(model, *arguments, **options):
        starts.append((model.num_timesteps, model.replay_buffer.size()))
        return learn(model, *arguments, **options)

    monkeypatch.setattr(mcg.train.SoftQ, "learn", noting_the_start)
    settings = {"steps": 400, "hidden": [8], "environments": 2, "learning_starts": 50}
    mcg.train.train("CartPole-v1", tmp_path / "run", algo="soft-q", resume=True, **settings)
    assert starts == [(200, 99)]


@pytest.mark.parametrize("kept", [True, False])
def test_journal(tmp_path, kept):
    """Its games are not played again, and playing them again gives the same rows."""
    journal, stored = tmp_path / "journal", (STORED / "sweep.jsonl").read_bytes()
    journal.write_bytes(stored if kept else b"")
    options = {"tokens": [10, 120], "games": 3, "couplers": ["arimec", "interval"]}
    rows = mcg.eval.sweep("CodeCart", **options, journal=journal)
    assert_same_rows(rows, STORED / "sweep-rows.json")
    assert not kept or journal.read_bytes() == stored


def test_released_names_import_from_their_old_places():
    for package, promised in json.loads((STORED / "names.json").read_bytes()).items():
        module = importlib.import_module(package)
        assert set(promised) <= set(module.__all__)
        assert [getattr(module, name).__name__ for name in promised] == promised
