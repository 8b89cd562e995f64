"""Agents made from a user's own function."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError, first_line
from mcg.adapters._function_outputs import FunctionNetwork, ShapeError
from mcg.agents import (
    ActionDistribution,
    Agent,
    Categorical,
    DiscreteActions,
    Gaussian,
    NetworkAgent,
    make_distribution,
)
from mcg.portable import LOGIT_STEPS, fingerprint_of


class FunctionAgent(NetworkAgent):
    """A policy given as a function from an observation to probabilities, or to a Gaussian.

    Logarithms are snapped to a grid, which hides float64 rounding and moves a probability by at
    most 1.6%. Zeros stay zero. A function that works in float32 may differ between machines by
    more than the grid hides.

    A function cannot be hashed, so a trajectory identifies it by its output at the first step.
    Nor does it tell its action space: until `for_actions`, actions are numbered from zero.
    """

    network: FunctionNetwork

    def __init__(self, function: Callable[[Any], Any], squashed: bool = False) -> None:
        network = FunctionNetwork(function)
        super().__init__(network.name, network, _distribution(None))
        self._squashed = squashed

    def for_actions(self, space: gym.Space[Any]) -> Agent:
        found = make_distribution(space, squashed=self._squashed)
        if isinstance(found, Categorical):
            return self.for_header(found.to_json()[1].get("choices"))
        low, high = found.low.tolist(), found.high.tolist()
        return self.for_header({"low": low, "high": high, "squashed": found.squashed})

    def for_header(self, actions: dict[str, Any] | None) -> Agent:
        if actions == self.header_actions:
            return self
        agent = copy.copy(self)
        try:
            agent.header_actions, agent.distribution = actions, _distribution(actions)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise McgError(f"the actions' description is invalid: {first_line(error)}") from error
        agent.network = copy.copy(self.network)
        agent.network.distribution = agent.distribution if actions else None
        return agent

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Try the function on a sample of the observation space, which leaves `env` untouched."""
        space, agent = copy.deepcopy(env.observation_space), self.for_actions(env.action_space)
        space.seed(0)
        try:
            with np.errstate(all="ignore"):
                count = len(agent.probabilities(space.sample()))
        except ShapeError:
            raise
        except Exception:  # Play may never reach that sample, so the function need not know it.
            return
        if not agent.header_actions:
            Categorical(DiscreteActions.counting(count)).check_fits(self.name, env.action_space)

    def fingerprint_at(self, first_observation: Any) -> str:
        if isinstance(self.distribution, Gaussian):  # Its bins' masses say little.
            steps = np.rint(self.network(first_observation) * LOGIT_STEPS)
            return fingerprint_of("function", steps.astype(int).tolist())
        return fingerprint_of("function", self.probabilities(first_observation).tolist())


def _distribution(actions: dict[str, Any] | None) -> ActionDistribution:
    if not actions:  # As many as the function gives probabilities for.
        return Categorical(DiscreteActions.counting(1), min_probability=None)
    if "low" in actions:
        return Gaussian(actions["low"], actions["high"], squashed=actions["squashed"])
    return Categorical(DiscreteActions.from_json(actions))
