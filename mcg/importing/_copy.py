"""A model's policy as a portable network, checked against the original."""

from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.adapters.sb3 import Actor, TrainedModel, mlp_weights_of, pixel_inputs
from mcg.agents import MLP
from mcg.spaces import layout_of

_ADVICE = "it cannot be imported, but the model or its zip file can be the agent as it is"


def portable_network(trained: TrainedModel, observations: gym.Space[Any]) -> MLP:
    """Copy the policy's layers, to read the game's `observations` as they come."""
    try:
        parts = mlp_weights_of(trained.policy)
        if isinstance(observations, gym.spaces.Box):
            places, scale = pixel_inputs(trained.policy, observations.shape)
            weight, bias = parts.layers[0]
            parts.layers[0] = weight[:, np.argsort(places)] / scale, bias
        return MLP(layout_of(observations), **vars(parts), statistics=trained.statistics)
    except McgError as error:
        raise McgError(f"{trained.name}: {error}; {_ADVICE}") from error


def check_network(network: MLP, trained: TrainedModel, observations: list[Any]) -> None:
    """Raise `McgError` unless the copy answers as the policy does, to 1e-5."""
    actor = Actor(trained.policy, trained.statistics)
    try:
        for observation in observations:
            actor.check_copy(observation, network(observation))
    except McgError as error:
        raise McgError(f"{trained.name}: {error}; {_ADVICE}") from error
