"""From a trained model to a portable agent."""

from functools import partial

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm

from mcg._errors import McgError
from mcg.adapters.sb3 import Actor, portable_copy
from mcg.agents import MLP, NetworkAgent, make_distribution
from mcg.envs import collect_observations
from mcg.train._environment import has_joint_actions, input_scaling, scaled
from mcg.train._settings import Settings

_CHECK_STEPS = 50
_TOLERANCE = 1e-3  # Of float32 weights that take in an observation's centre. The snap is 1/64.


def export_agent(
    name: str, model: BaseAlgorithm, env: gym.Env, settings: Settings, check: bool = False
) -> NetworkAgent:
    """Copy a model's actor into an agent for the base environment `env`.

    With `check`, raise `McgError` unless the two agree on observations from the agent's play.
    """
    space, policy = env.observation_space, model.policy
    copy = partial(portable_copy, policy, space, scaling=input_scaling(space, settings))
    sharpen = 1.0 if isinstance(env.action_space, gym.spaces.Box) else settings.sharpen
    try:
        agent = assemble_agent(name, copy(sharpen=sharpen), env, settings, policy.squash_output)
        if check:
            actor, network = Actor(policy), copy()
            seen = [it for it, _ in collect_observations(agent, env, _CHECK_STEPS, settings.seed)]
            for observation, inputs in zip(seen, scaled(seen, space, settings), strict=True):
                actor.check_copy(actor(inputs), network(observation), _TOLERANCE)
    except ValueError as error:
        raise McgError(
            f"cannot write this model as an agent: {error}; train it with Stable-Baselines3 "
            "itself, and pass the model as agent="
        ) from error
    return agent


def assemble_agent(
    name: str, network: MLP, env: gym.Env, settings: Settings, squashed: bool = False
) -> NetworkAgent:
    """Give a network its action distribution, with the settings that apply at play time."""
    distribution = make_distribution(
        env.action_space,
        min_probability=settings.min_probability,
        joint=has_joint_actions(settings),
        bins=settings.bins,
        squashed=squashed,
    )
    return NetworkAgent(name, network, distribution)
