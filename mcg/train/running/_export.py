"""From a trained model to a portable agent."""

from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm

from mcg._utils.errors import McgError
from mcg.agents import Network, NetworkAgent, make_distribution
from mcg.agents.adapters.sb3 import Actor, graph_copy, portable_copy
from mcg.envs import collect_observations
from mcg.train._settings import Settings
from mcg.train.environments import input_scaling, is_flattened, model_inputs

# The exported network is compared with the model over this many steps.
_CHECK_STEPS = 50
_TOLERANCE = 1e-3  # Of float32 weights that take in an observation's centre. The snap is 1/64.


def export_agent(
    name: str, model: BaseAlgorithm, env: gym.Env, settings: Settings, check: bool = False
) -> NetworkAgent:
    """Copy a model's actor into an agent for the base environment `env`.

    With `check`, raise `McgError` unless the two agree on observations from the agent's play.
    """
    space, policy = env.observation_space, model.policy
    copy = partial(_network, policy, space, settings)
    sharpen = 1.0 if isinstance(env.action_space, gym.spaces.Box) else settings.sharpen
    try:
        agent = assemble_agent(name, copy(sharpen=sharpen), env, settings, policy.squash_output)
        if check:
            actor, network = Actor(policy), copy()
            seen = [it for it, _ in collect_observations(agent, env, _CHECK_STEPS, settings.seed)]
            for observation, inputs in zip(seen, model_inputs(seen, space, settings), strict=True):
                actor.check_copy(actor(inputs), network(observation), _TOLERANCE)
    except ValueError as error:
        raise McgError(
            f"cannot write this model as an agent: {error}; train it with Stable-Baselines3 "
            "itself, and pass the model as agent="
        ) from error
    return agent


def _network(
    policy: Any, space: gym.Space[Any], settings: Settings, sharpen: float = 1.0
) -> Network:
    if settings.network == "cnn":
        return graph_copy(policy, space, None, sharpen)
    scaling = input_scaling(space, settings) if is_flattened(space, settings) else None
    return portable_copy(policy, space, scaling=scaling, sharpen=sharpen)


def assemble_agent(
    name: str, network: Network, env: gym.Env, settings: Settings, squashed: bool = False
) -> NetworkAgent:
    """Give a network its action distribution, with the settings that apply at play time."""
    distribution = make_distribution(
        env.action_space,
        min_probability=settings.min_probability,
        joint=settings.has_joint_actions,
        bins=settings.bins,
        squashed=squashed,
    )
    return NetworkAgent(name, network, distribution)
