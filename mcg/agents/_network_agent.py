"""The agent that every kind of policy becomes: a network plus an action distribution."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents._agent import Agent, Network, StepPolicy, check_space
from mcg.agents._distributions import ActionDistribution
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION, TrainingEnv, without_mask


class NetworkAgent(Agent):
    """A `network` that gives the parameters of a `distribution`.

    Attributes:
        training_env: The wrappers and options that it needs of a game.
        description: What a receiver must be told, because the policy itself does not say it.
    """

    def __init__(
        self,
        name: str,
        network: Network,
        distribution: ActionDistribution,
        training_env: TrainingEnv | None = None,
    ) -> None:
        needed = distribution.parameters
        if network.outputs != needed:
            raise McgError(f"the network has {network.outputs} outputs, and its actions {needed}")
        self.name = name
        self.network = network
        self.distribution = distribution
        self.training_env = training_env or TrainingEnv()
        self.is_recurrent = network.is_recurrent
        self.description: dict[str, Any] = {}
        newer = [] if self.temperature == 1 else [{"temperature": self.temperature}]
        self.fingerprint = fingerprint_of(network.fingerprint, *distribution.identity(), *newer)

    @property
    def temperature(self) -> float:
        """Divides logits, or widens a Gaussian."""
        return self.distribution.temperature

    def parameters_at(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        """Return the distribution's parameters and the next state. A masked logit is -inf."""
        if not (self.training_env.is_masked or self.network.takes_mask):
            return self.network.step(observation, state)
        if not isinstance(observation, Mapping) or set(observation) != {OBSERVATION, ACTION_MASK}:
            raise McgError(
                f"agent {self.name} needs an action mask at each step; pass action_mask=, or play "
                "agent.wrap(env), whose observations hold it"
            )
        seen = observation if self.network.takes_mask else observation[OBSERVATION]
        logits, state = self.network.step(seen, state)
        mask = np.asarray(observation[ACTION_MASK])
        if mask.shape != logits.shape:
            raise McgError(f"the action mask has shape {mask.shape}, and must have {logits.shape}")
        starts = np.cumsum((0, *self.distribution.counts[:-1]))
        if not np.logical_or.reduceat(mask, starts).all():
            raise McgError("the action mask allows no action")
        return np.where(mask, logits, -np.inf), state

    def policy_at(self, observation: Any, state: Any = None) -> tuple[StepPolicy, Any]:
        parameters, state = self.parameters_at(observation, state)
        return self.distribution.at(parameters), state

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
        return self.training_env.wrap(env, self.network.observations)

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        network, space = self.network, without_mask(env.observation_space)
        check_space(
            self.name, "observations", network.observations, space, network.transposes_images
        )
        self.distribution.check_fits(self.name, env.action_space)

    def header_entries(self) -> dict[str, Any]:
        environment = self.training_env.to_json()
        return self.description | ({"environment": environment} if environment else {})

    def for_header(self, sent: dict[str, Any]) -> Agent:
        agent = copy.copy(self)
        environment = sent.get("environment")
        is_masked = isinstance(environment, dict) and bool(environment.get("masked"))
        agent.training_env = replace(self.training_env, is_masked=is_masked)
        return agent
