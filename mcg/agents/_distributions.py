"""Choosing the action distribution, for an action space or from an agent's folder."""

import math
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg.agents._categorical import Categorical
from mcg.agents._discrete_actions import DISCRETE_SPACES, DiscreteActions
from mcg.agents._gaussian import DEFAULT_BINS, Gaussian

ActionDistribution = Categorical | Gaussian


def make_distribution(
    space: gym.Space[Any] | DiscreteActions,
    temperature: float = 1.0,
    *,
    min_probability: float | None = 0.0,
    joint: bool = False,
    bins: int = DEFAULT_BINS,
    **gaussian: Any,
) -> ActionDistribution:
    """Return a `Gaussian` or a `Categorical`, each with the options that are its own."""
    temperature = _checked(temperature)
    if isinstance(space, gym.spaces.Box):
        return Gaussian(space.low, space.high, bins, temperature=temperature, **gaussian)
    if isinstance(space, DISCRETE_SPACES):
        space = DiscreteActions.of(space, joint)
    if not isinstance(space, DiscreteActions):
        raise McgError(
            f"an agent cannot act in {space}; actions must be Discrete, MultiDiscrete, "
            "MultiBinary or a bounded Box"
        )
    return Categorical(space, temperature, min_probability)


def distribution_from_json(table: dict[str, Any], parameters: int) -> ActionDistribution:
    """Undo `to_json`, for a network that gives so many `parameters`."""
    temperature = _checked(table.get("temperature", 1.0))
    if table["type"] == "Box":
        squashed = table.get("squashed", True)
        return Gaussian(table["low"], table["high"], table["bins"], squashed, temperature)
    if table["type"] != "Discrete":
        raise ValueError(f"unknown type of action {table['type']!r}")
    actions = DiscreteActions.counting(parameters)
    if "choices" in table:
        actions = DiscreteActions.from_json(table["choices"])
    return Categorical(actions, temperature, float(table["min_probability"]))


def _checked(temperature: float) -> float:
    if not 0 < temperature < math.inf:
        raise McgError(f"temperature must be a number above 0, not {temperature}")
    return float(temperature)
