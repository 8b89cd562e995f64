"""Agents made from a user's own function."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import LOGIT_STEPS, fingerprint_of
from mcg.agents import (
    ActionDistribution,
    Agent,
    Categorical,
    DiscreteActions,
    Gaussian,
    NetworkAgent,
    make_distribution,
)
from mcg.agents.adapters._function_outputs import FunctionNetwork, ShapeError
from mcg.agents.adapters._model_agent import actions_from_header, actions_to_header
from mcg.agents.wrappers import TrainingEnv, without_mask

# For Discrete actions from 0, which a header does not describe.
_ANY_NUMBER = Categorical(DiscreteActions.counting(1), min_probability=None)


class FunctionAgent(NetworkAgent):
    """A policy given as a function from an observation to probabilities, or to a Gaussian.

    A function with two required arguments is recurrent. It also takes a state, which is None at an
    episode's first step, and returns its output and the next state.

    Logarithms are rounded to a grid, which hides float64 rounding and moves a probability by at
    most 1.6%. Zeros stay zero. A function that works in float32 may differ between machines by
    more than the grid hides.

    A function cannot be hashed, so a trajectory identifies it by its output at the first step.
    Nor does it tell its action space: until `for_env`, actions are numbered from zero.
    """

    network: FunctionNetwork

    def __init__(
        self, function: Callable[..., Any], squashed: bool, training_env: TrainingEnv
    ) -> None:
        network = FunctionNetwork(function)
        super().__init__(network.name, network, _ANY_NUMBER, training_env)
        self._squashed = squashed

    def for_env(self, env: gym.Env[Any, Any]) -> NetworkAgent:
        return self._with_distribution(
            make_distribution(self.wrap(env).action_space, squashed=self._squashed)
        )

    def for_header(self, sent: dict[str, Any]) -> Agent:
        distribution: ActionDistribution = _ANY_NUMBER
        if actions := sent.get("actions"):
            space = actions_from_header(actions)
            distribution = make_distribution(space, squashed=actions.get("squashed"))
        return NetworkAgent.for_header(self._with_distribution(distribution), sent)

    def _with_distribution(self, distribution: ActionDistribution) -> NetworkAgent:
        """Return a copy that reads the function's outputs as this distribution's parameters."""
        agent = copy.copy(self)
        actions = actions_to_header(distribution)
        agent.network = copy.copy(self.network)
        if isinstance(distribution, Gaussian):
            actions["squashed"] = distribution.squashed
        elif distribution.actions.is_plain:
            distribution, actions = _ANY_NUMBER, {}
        agent.distribution = distribution
        agent.description = {"actions": actions} if actions else {}
        agent.network.distribution = distribution if actions else None
        return agent

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Try the function on a sample of the observation space, which leaves `env` untouched."""
        space = copy.deepcopy(without_mask(env.observation_space))
        agent = self.for_env(env)
        space.seed(0)
        try:
            with np.errstate(all="ignore"):
                count = len(agent.network(space.sample()))
        except ShapeError:
            raise
        except Exception:  # Play may never reach that sample, so the function need not know it.
            return
        if not agent.description:
            Categorical(DiscreteActions.counting(count)).check_fits(self.name, env.action_space)

    def fingerprint_at(self, first_observation: Any) -> str:
        if isinstance(self.distribution, Gaussian):  # Its bins' masses say little.
            steps = np.rint(self.network(first_observation) * LOGIT_STEPS)
            return fingerprint_of("function", steps.astype(int).tolist())
        return fingerprint_of("function", self.probabilities(first_observation).tolist())
