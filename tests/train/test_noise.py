"""Learning under actuator noise: the bonus is information, and the return is the noisy one."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats
from small_games import QUICK, Coin

import mcg
from mcg.train import train
from mcg.train._distributions import NoisySoftmaxes


def test_the_bonus_and_the_gradients_are_those_of_the_joint_distribution():
    logits = torch.tensor(np.random.default_rng(0).normal(size=(3, 5)), requires_grad=True)
    chosen, draws = logits.softmax(0), np.array([[0, 2, 1, 1, 0]])
    joint = chosen[:, None] * (0.7 * torch.eye(3).double() + 0.1)[..., None]
    nats = (joint * (joint / chosen[:, None] / joint.sum(0)).log()).sum((0, 1))
    log_probs = joint.sum(0)[draws[0], range(5)].log()

    ours = NoisySoftmaxes(logits.detach().numpy(), gym.spaces.Discrete(3), 0.3)
    found = (ours.bonus(), ours.bonus_gradient()), ours.log_prob(draws)
    for (values, gradient), expected in zip(found, (nats, log_probs), strict=True):
        assert values == pytest.approx(expected.detach().numpy())
        [slopes] = torch.autograd.grad(expected.sum(), logits, retain_graph=True)
        assert gradient == pytest.approx(slopes.numpy())
    assert ours.most_bonus() == pytest.approx(np.log(3) - stats.entropy([8, 1, 1]))


def test_a_learner_keeps_its_return_under_noise_and_reports_information(tmp_path):
    """Action 1 earns 1, and one action in ten is flipped."""
    agent = train(Coin, tmp_path / "a", min_return=0.7, noise=0.2, steps=8000, **QUICK)
    executed = 0.8 * agent.probabilities([10])[1] + 0.1
    assert 0.7 < executed < 0.76
    result = json.loads((tmp_path / "a" / "agent.json").read_text())["training"]["result"]
    bits = stats.bernoulli(executed).entropy() - stats.bernoulli(0.1).entropy()
    assert result["bits_a_step"] == pytest.approx(bits / np.log(2))
    assert result["return_ci"][0] < executed < result["return_ci"][1]
    assert mcg.load_agent(tmp_path / "a").channel == {"noise": 0.2, "states_only": False}


@pytest.mark.slow
def test_cartpole_keeps_its_return_and_delivers_under_noise(tmp_path):
    train("CartPole-v1", tmp_path / "a", noise=0.1, progress=False)
    [row] = mcg.eval.sweep("CartPole-v1", agents=[tmp_path / "a"], prior="bytes", tokens=[100])
    assert row["noise"] == 0.1
    assert row["mean_return"] >= 475
    assert row["delivered_bits"] >= 250


def test_noise_that_no_receiver_would_know_of_is_refused(tmp_path):
    def noisy():
        return mcg.envs.ActuatorNoise(Coin(), 0.3)

    with pytest.raises(mcg.McgError, match="ActuatorNoise as a wrapper; give --noise"):
        train(Coin, tmp_path / "a", wrapper="mcg.envs:ActuatorNoise(noise=0.3)")
    with pytest.raises(mcg.McgError, match="has an ActuatorNoise already"):
        train(noisy, tmp_path / "a", noise=0.1)
    with pytest.raises(mcg.McgError, match="the game's ActuatorNoise; take it off"):
        mcg.eval.tradeoff(noisy, tmp_path / "a", min_return=[0.6])
    assert not (tmp_path / "a").exists()
