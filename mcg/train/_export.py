"""From a trained model to a portable agent."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm

from mcg._errors import McgError
from mcg.agents import BinnedAgent, Network, NetworkAgent
from mcg.sb3 import Actor, Perceptron, perceptron_of
from mcg.spaces import layout_of
from mcg.train._environment import choices_for, input_scaling, scaled
from mcg.train._settings import Settings

_TOLERANCE = 1e-3  # Of float32 weights that take in an observation's centre. The snap is 1/64.


def export_agent(
    name: str,
    model: BaseAlgorithm,
    env: gym.Env[Any, Any],
    settings: Settings,
    check_on: list[Any] | None = None,
) -> NetworkAgent | BinnedAgent:
    """Copy a model's actor into an agent for the base environment `env`.

    Given observations to `check_on`, raise `McgError` unless both answer them alike.
    """
    layout = layout_of(env.observation_space)
    centre, scale = input_scaling(env.observation_space, settings)
    try:
        copy = perceptron_of(model.policy)
        # The first layer takes over the scaling, so the agent reads the game's own observations.
        weight, bias = copy.layers[0]
        copy.layers[0] = weight / scale, bias - weight @ (centre / scale)
        network = Network(layout, **vars(copy))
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
    name: str, actor: Perceptron, env: gym.Env[Any, Any], settings: Settings, squashed: bool = False
) -> NetworkAgent | BinnedAgent:
    """Make an agent, with the settings that apply at play time."""
    observations, actions = layout_of(env.observation_space), env.action_space
    if isinstance(actions, gym.spaces.Box):
        network = Network(observations, **vars(actor))
        return BinnedAgent(
            name, network, actions.low, actions.high, settings.bins, squashed=squashed
        )
    *hidden, (weight, bias) = actor.layers
    sharp = replace(actor, layers=[*hidden, (weight * settings.sharpen, bias * settings.sharpen)])
    network, choices = Network(observations, **vars(sharp)), choices_for(actions, settings)
    return NetworkAgent(name, network, settings.min_probability, choices=choices)
