"""Checkpoints that releases stored, which resume."""

import shutil

import pytest
from stable_baselines3 import PPO
from stored import GOLDEN

import mcg

STORED = GOLDEN / "checkpoints"


@pytest.mark.filterwarnings("ignore:The agent missed its goal")
def test_soft_q(tmp_path, monkeypatch):
    shutil.copy(STORED / "run.checkpoint", tmp_path)
    learn, starts = mcg.train.SoftQ.learn, []

    def noting_the_start(model, *arguments, **options):
        starts.append((model.num_timesteps, model.replay_buffer.size()))
        return learn(model, *arguments, **options)

    monkeypatch.setattr(mcg.train.SoftQ, "learn", noting_the_start)
    settings = {"steps": 400, "hidden": [8], "environments": 2, "learning_starts": 50}
    mcg.train.train("CartPole-v1", tmp_path / "run", algo="soft-q", resume=True, **settings)
    assert starts == [(200, 99)]


@pytest.mark.filterwarnings("ignore:SAC missed its target", "ignore:The agent missed its goal")
def test_sac(tmp_path):
    shutil.copy(STORED / "sac.checkpoint", tmp_path)
    settings = {"steps": 200, "hidden": [8], "environments": 2, "learning_starts": 50}
    agent = mcg.train.train("CartPole-v1", tmp_path / "sac", algo="sac", resume=True, **settings)
    assert agent.fingerprint == "b337b086f1cc6b6d"


@pytest.mark.filterwarnings("ignore:You have specified a mini-batch size")
@pytest.mark.filterwarnings("ignore:The agent missed its goal")
def test_ppo(tmp_path, monkeypatch):
    shutil.copy(STORED / "ppo.checkpoint", tmp_path)
    learn, starts = PPO.learn, []

    def noting_the_start(model, *arguments, **options):
        starts.append(model.num_timesteps)
        return learn(model, *arguments, **options)

    monkeypatch.setattr(PPO, "learn", noting_the_start)
    settings = {"steps": 512, "hidden": [8], "environments": 1}
    mcg.train.train("CartPole-v1", tmp_path / "ppo", algo="ppo", resume=True, **settings)
    assert starts == [256]


@pytest.mark.filterwarnings("ignore:The agent")
def test_soft_ppo_with_an_earlier_releases_defaults(tmp_path):
    shutil.copy(STORED / "continuous.checkpoint", tmp_path)
    seen = []

    def one_step(names, _):
        seen.append(names["self"].num_timesteps)
        return False

    options = {"hidden": [8], "callback": one_step, "resume": True, "progress": False}
    agent = mcg.train.train("Pendulum-v1", tmp_path / "continuous", **options)
    assert seen == [9024 + 32]
    assert agent.probabilities([1, 0, 0]).shape == (1, 256)
