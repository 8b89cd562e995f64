"""What agents share that play another library's model as it is."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line
from mcg.agents import (
    ActionDistribution,
    DiscreteActions,
    Gaussian,
    Network,
    NetworkAgent,
    make_distribution,
)


class ModelAgent(NetworkAgent):
    """A model, with what `mcg import` needs to know of it.

    Attributes:
        is_deterministic: Whether it has no distribution but the one that the temperature gives it.
        training_return: The mean of its last episodes of training, if it kept any.
        guesses: A sentence for each thing about it that was inferred, and not read.
        alternatives: Other ways to read the same file, which only play can tell from this one.
    """

    is_deterministic = False
    training_return: float | None = None
    alternatives: Sequence["ModelAgent"] = ()
    guesses: list[str]

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        super().check_fits(env)
        for guess in self.guesses:
            warnings.warn(guess, stacklevel=2)

    def portable_network(self, env: gym.Env[Any, Any]) -> Network:
        """Return a network that an agent's folder can hold, for the wrapped `env`."""
        return self.network

    def check_copy(self, network: Network, steps: list[tuple[Any, bool]]) -> None:
        """Raise `McgError` unless `network` is this model, on `collect_observations`' steps."""


def model_distribution(
    name: str, actions: Any, temperature: float | None, is_deterministic: bool, **options: Any
) -> ActionDistribution:
    """Return a model's distribution at a user's temperature, which a deterministic one needs."""
    if is_deterministic and temperature is None:
        if isinstance(actions, gym.spaces.Box):
            use = "as the standard deviation of its actions"
        else:
            use = "to turn values into probabilities"
        raise McgError(
            f"{name} is deterministic, so it needs a temperature, {use}; give one, or let "
            "`mcg import` search for it"
        )
    options = {
        "squashed": False,
        "scales": "std" if is_deterministic else "variance",
    } | options
    return make_distribution(actions, 1.0 if temperature is None else temperature, **options)


def actions_to_header(distribution: ActionDistribution) -> dict[str, Any]:
    """Describe an action space, for a receiver whose model does not tell it."""
    if isinstance(distribution, Gaussian):
        return {"low": distribution.low.tolist(), "high": distribution.high.tolist()}
    return distribution.actions.to_json()


def actions_from_header(actions: Any) -> gym.spaces.Box | DiscreteActions:
    """Undo `actions_to_header`."""
    try:
        if "low" not in actions:
            return DiscreteActions.from_json(actions)
        low, high = (np.array(actions[end], np.float64) for end in ("low", "high"))
        return gym.spaces.Box(low, high, dtype=np.float64)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise McgError(f"the actions' description is invalid: {first_line(error)}") from error
