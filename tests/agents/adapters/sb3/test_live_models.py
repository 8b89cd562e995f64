"""Stable-Baselines3's model objects as agents."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import special, stats
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import FakeImageEnv, SimpleMultiObsEnv
from stable_baselines3.common.vec_env import VecNormalize

from mcg import McgError, load_agent
from mcg.train import DiscreteSAC, SoftQ

SNAP = 0.016  # Snapping moves two logits at most 1/64 apart.
SMALL = {"buffer_size": 10}


def cart():
    return gym.make("CartPole-v1")


def image():
    return FakeImageEnv(screen_height=36, screen_width=40, n_channels=3)


def actor_critic_logits(policy, batch):
    return policy.get_distribution(batch).distribution.logits


@pytest.mark.parametrize(
    ("algorithm", "policy", "make_env", "options", "temperature", "logits"),
    [
        (PPO, "MlpPolicy", cart, {}, None, actor_critic_logits),
        (A2C, "CnnPolicy", image, {}, None, actor_critic_logits),
        (A2C, "MultiInputPolicy", SimpleMultiObsEnv, {}, None, actor_critic_logits),
        (DQN, "MlpPolicy", cart, SMALL, 0.5, lambda policy, batch: policy.q_net(batch) / 0.5),
        (SoftQ, "CnnPolicy", image, SMALL, None, lambda policy, batch: policy.actor(batch)),
        (DiscreteSAC, "MlpPolicy", cart, SMALL, None, lambda policy, batch: policy.actor(batch)),
    ],
)
def test_sb3_models_keep_their_policy(
    tmp_path, algorithm, policy, make_env, options, temperature, logits
):
    env = make_env()
    model = algorithm(policy, env, seed=0, **options)
    for parameter in model.policy.parameters():  # A new policy is all but uniform.
        parameter.data += (
            torch.randn_like(parameter) * 0.5 / parameter[:1].numel() ** 0.5
            if parameter.ndim
            else 0
        )
    observation, _ = env.reset(seed=0)
    # With gradients on, as after training, the model holds tensors that cannot be deep-copied.
    expected = logits(model.policy, model.policy.obs_to_tensor(observation)[0]).detach()[0]
    model.save(tmp_path / "model.zip")

    live = load_agent(model, temperature=temperature)
    saved = load_agent(tmp_path / "model.zip", temperature=temperature)
    assert live.fingerprint == saved.fingerprint
    assert live.temperature == (temperature or 1)
    assert np.ptp(expected.numpy()) > 10 * SNAP
    for agent in (live, saved):
        agent.check_fits(env)
        masses = agent.probabilities(observation)
        np.testing.assert_allclose(masses, special.softmax(expected.numpy()), rtol=SNAP)
    assert next(model.policy.parameters()).dtype == torch.float32


def test_sb3_observation_statistics_are_copied():
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    model = DQN("MlpPolicy", env, seed=0, **SMALL).learn(50)
    observation = np.float32([0.1, 0.5, -0.1, 1.0])
    values = model.q_net(torch.tensor(env.normalize_obs(observation))[None]).detach()[0]
    agent = load_agent(model, temperature=0.1)
    model.learn(50)
    np.testing.assert_allclose(agent.probabilities(observation), (values / 0.1).softmax(0), SNAP)


def test_sb3_sac_samples_fall_evenly_into_the_bins():
    env = gym.make("Pendulum-v1")
    model = SAC("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **SMALL)
    agent, (observation, _) = load_agent(model), env.reset(seed=0)
    agent.check_fits(env)
    actions, _ = model.predict(np.tile(observation, (800, 1)))
    symbols = [agent.to_symbols(observation, action)[0] for action in actions]
    assert stats.chisquare(np.bincount(symbols, minlength=16)).pvalue > 0.01


def test_unusable_sb3_models_say_why(tmp_path):
    with pytest.raises(McgError, match="needs a temperature"):
        load_agent(DQN("MlpPolicy", "CartPole-v1", **SMALL))
    with pytest.raises(McgError, match="needs a temperature, as the standard deviation"):
        load_agent(TD3("MlpPolicy", "Pendulum-v1", **SMALL))
    (tmp_path / "model.zip").write_text("not a zip")
    with pytest.raises(McgError, match="not a Stable-Baselines3 model"):
        load_agent(tmp_path / "model.zip")
