"""From a trained model to a portable agent."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm

from mcg._errors import McgError
from mcg.adapters.sb3 import Actor, MLPWeights, mlp_weights_of
from mcg.agents import MLP, NetworkAgent, make_distribution
from mcg.spaces import layout_of
from mcg.train._environment import has_joint_actions, input_scaling, scaled
from mcg.train._settings import Settings

_TOLERANCE = 1e-3  # Of float32 weights that take in an observation's centre. The snap is 1/64.


def export_agent(
    name: str,
    model: BaseAlgorithm,
    env: gym.Env[Any, Any],
    settings: Settings,
    check_on: list[Any] | None = None,
) -> NetworkAgent:
    """Copy a model's actor into an agent for the base environment `env`.

    Given observations to `check_on`, raise `McgError` unless both answer them alike.
    """
    layout = layout_of(env.observation_space)
    centre, scale = input_scaling(env.observation_space, settings)
    try:
        copy = mlp_weights_of(model.policy)
        # The first layer takes over the scaling, so the agent reads the game's own observations.
        weight, bias = copy.layers[0]
        copy.layers[0] = weight / scale, bias - weight @ (centre / scale)
        network = MLP(layout, **vars(copy))
        if check_on:
            actor = Actor(model.policy)
            inputs = scaled(check_on, env.observation_space, settings)
            for observation, seen in zip(check_on, inputs, strict=True):
                actor.check_copy(seen, network(observation), _TOLERANCE)
    except ValueError as error:
        raise McgError(
            f"cannot write this model as an agent: {error}; train it with Stable-Baselines3 "
            "itself, and pass the model as agent="
        ) from error
    return assemble_agent(name, copy, env, settings, model.policy.squash_output)


def assemble_agent(
    name: str, actor: MLPWeights, env: gym.Env[Any, Any], settings: Settings, squashed: bool = False
) -> NetworkAgent:
    """Make an agent, with the settings that apply at play time."""
    actions = env.action_space
    distribution = make_distribution(
        actions,
        min_probability=settings.min_probability,
        joint=has_joint_actions(settings),
        bins=settings.bins,
        squashed=squashed,
    )
    if not isinstance(actions, gym.spaces.Box):
        *hidden, last = actor.layers
        actor = replace(
            actor, layers=[*hidden, (last[0] * settings.sharpen, last[1] * settings.sharpen)]
        )
    return NetworkAgent(name, MLP(layout_of(env.observation_space), **vars(actor)), distribution)
