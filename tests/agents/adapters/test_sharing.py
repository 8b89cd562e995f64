"""Every kind of agent can be shared between threads, and sent to another process."""

import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from mcg import load_agent


def normalised():
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    model.policy.action_net.weight.data *= 300
    return model


def function():
    policy = normalised().policy

    @torch.no_grad()
    def probabilities(observation):
        return (
            policy.get_distribution(torch.tensor(observation[None])).distribution.probs[0].numpy()
        )

    policy.action_dist.distribution = None
    return probabilities


SOURCES = {
    "bundled": (lambda: "CodeCart", 4),
    "normalised": (normalised, 4),
    "function": (function, 4),
    "continuous": (lambda: SAC("MlpPolicy", "Pendulum-v1", buffer_size=1, seed=0), 3),
}


@pytest.fixture(scope="module", params=SOURCES)
def case(request):
    source, inputs = SOURCES[request.param]
    observations = np.random.default_rng(0).uniform(-0.1, 0.1, (120, inputs)).astype(np.float32)
    return load_agent(source()), observations


def answer(agent, observation):
    action = agent.to_action(observation, [1], np.random.default_rng(0))
    return agent.probabilities(observation).tolist(), np.asarray(action).tolist()


def test_threads_get_the_answers_that_one_would(case):
    agent, observations = case
    alone = [answer(agent, observation) for observation in observations]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(answer, [agent] * len(alone), observations))
    finally:
        sys.setswitchinterval(interval)
    assert together == alone
    assert torch.get_default_dtype() == torch.float32


def test_a_pickled_copy_is_the_same_agent(case):
    agent, (observation, *_) = case
    expected = answer(agent, observation)
    copy = cloudpickle.loads(cloudpickle.dumps(agent))
    assert (copy.fingerprint, answer(copy, observation)) == (agent.fingerprint, expected)
