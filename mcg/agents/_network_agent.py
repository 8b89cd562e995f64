"""The agent that every kind of policy becomes: a network plus an action distribution."""

from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.agents._agent import Agent, Network, StepPolicy, check_space
from mcg.agents._distributions import ActionDistribution
from mcg.agents._wrappers import ObservationWrappers
from mcg.portable import Floats, fingerprint_of


class NetworkAgent(Agent):
    """A `network` that gives the parameters of a `distribution`, played inside `wrappers`."""

    def __init__(
        self,
        name: str,
        network: Network,
        distribution: ActionDistribution,
        wrappers: ObservationWrappers | None = None,
    ) -> None:
        if network.outputs != (needed := distribution.parameters):
            raise McgError(f"the network has {network.outputs} outputs, and its actions {needed}")
        self.name, self.network, self.distribution = name, network, distribution
        self.wrappers = wrappers or ObservationWrappers()
        newer = [] if self.temperature == 1 else [{"temperature": self.temperature}]
        self.fingerprint = fingerprint_of(network.fingerprint, *distribution.identity(), *newer)

    @property
    def temperature(self) -> float:
        """Divides logits, or widens a Gaussian."""
        return self.distribution.temperature

    def policy_at(self, observation: Any, state: Any = None) -> tuple[StepPolicy, Any]:
        outputs, state = self.network.step(observation, state)
        return self.distribution.at(outputs), state

    def probabilities(self, observation: Any) -> Floats:
        return self.policy_at(observation)[0].probabilities

    def to_action(self, observation: Any, symbols: list[int], rng: np.random.Generator) -> Any:
        return self.policy_at(observation)[0].to_action(symbols, rng)

    def to_symbols(self, observation: Any, action: Any) -> list[int]:
        return self.policy_at(observation)[0].to_symbols(action)

    def symbol_counts(self) -> tuple[int, ...]:
        counts = self.distribution.counts
        return counts if len(counts) > 1 else ()

    def wrap(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        return self.wrappers.around(env, self.network.observations)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        check_space(self.name, "observations", self.network.observations, self._as_seen(env))
        self.distribution.check_fits(self.name, env.action_space)

    def _as_seen(self, env: gym.Env[Any, Any]) -> gym.Space[Any]:
        return env.observation_space
