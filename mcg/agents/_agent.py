"""The agent: what a sender and a receiver need from a policy.

`Agent` is the interface. Every kind of policy, trained here or not, becomes a `NetworkAgent`: a
network, which may have a hidden state, and the action distribution whose parameters it gives.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents._distributions import ActionDistribution, StepPolicy
from mcg.agents._networks import Network
from mcg.agents.spaces import DiscreteActions, check_space
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION, TrainingEnv, flat_mask, without_mask

_NUMBERED = DiscreteActions.counting(1)  # Reads actions that are integers from zero, however many.
_KEPT_POLICIES = 4096


class Agent(ABC):
    """A stochastic policy whose probabilities are the same on every machine.

    An action is encoded as one symbol for each of its dimensions. A discrete action is one symbol.

    Attributes:
        name: What a trajectory's header and error messages call the agent.
        fingerprint: A hash of whatever decides the probabilities.
        channel: The `noise` and `states_only` that it was trained for, if any.
    """

    name: str
    fingerprint: str
    training_env = TrainingEnv()
    is_recurrent = False
    channel: Mapping[str, Any] = {}

    @abstractmethod
    def probabilities(self, observation: Any) -> Floats:
        """Return the policy: shape (actions,), or (dimensions, values) with zeros as padding."""

    @abstractmethod
    def check_fits(self, env: gym.Env) -> None:
        """Raise `McgError` if the agent cannot play in `env`'s observation and action spaces."""

    def wrap(self, env: gym.Env) -> gym.Env:
        """Add the agent's wrappers that `env` lacks, such as a frame stack or action masks."""
        return env

    def policy_at(self, observation: Any, state: Any = None) -> tuple[StepPolicy, Any]:
        """Return one step's policy, and the next hidden state. An episode's first state is None.

        :meta private:
        """
        to_action = partial(self.to_action, observation)
        to_symbols = partial(self.to_symbols, observation)
        return StepPolicy(self.probabilities(observation), to_action, to_symbols), None

    def observed(self, observation: Any, episode_start: bool | None, action_mask: Any) -> Any:
        """Check what a user's own loop gives at a step, and return it as one observation.

        :meta private:
        """
        if episode_start is None and self.is_recurrent:
            raise McgError(
                f"agent {self.name} is recurrent, so each step needs episode_start=, which is true "
                "just after a reset"
            )
        if action_mask is None:
            return observation
        if not self.training_env.is_masked:
            raise McgError(f'agent {self.name} takes no mask; load it with wrappers=["ActionMask"]')
        return {OBSERVATION: observation, ACTION_MASK: flat_mask(action_mask)}

    def check_noise(self, noise: float) -> None:
        """Refuse actuator noise that could play a masked action.

        :meta private:
        """
        if noise and self.training_env.is_masked:
            raise McgError(f"agent {self.name} has action masks, which noise would not respect")

    def for_env(self, env: gym.Env) -> "Agent":
        """Return the agent to use in an environment, for a policy that does not tell its spaces.

        :meta private:
        """
        return self

    def header_entries(self) -> dict[str, Any]:
        """Return what a trajectory's header says of the agent, beside its name and fingerprint.

        :meta private:
        """
        return {}

    def for_header(self, sent: dict[str, Any]) -> "Agent":
        """Return the agent as the sender had it, given that one's `header_entries`.

        :meta private:
        """
        return self

    def symbol_counts(self) -> tuple[int, ...]:
        """Return each row's length without its padding, or nothing if no row has any.

        :meta private:
        """
        return ()

    def fingerprint_at(self, first_observation: Any) -> str:
        """Return the fingerprint for a header. A function's depends on the first observation.

        :meta private:
        """
        return self.fingerprint

    def to_action(self, observation: Any, symbols: list[int], rng: np.random.Generator) -> Any:
        """Return an action that `symbols` stand for."""
        return symbols[0]

    def to_symbols(self, observation: Any, action: Any) -> list[int]:
        """Return the symbols that an action stands for."""
        return _NUMBERED.to_symbols(action)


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
        self._policies: dict[int, StepPolicy] = {}  # A game with numbered states revisits them.
        unusual = [] if self.temperature == 1 else [{"temperature": self.temperature}]
        self.fingerprint = fingerprint_of(network.fingerprint, *distribution.identity(), *unusual)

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
        is_numbered = type(observation) in (int, np.int64) and not self.training_env.is_masked
        if is_numbered and observation in self._policies:
            return self._policies[observation], None
        parameters, state = self.parameters_at(observation, state)
        policy = self.distribution.at(parameters)
        # A subclass may stand for a user's function, or change its distribution in a copy.
        is_fixed = type(self) is NetworkAgent and not self.is_recurrent
        if is_numbered and is_fixed and len(self._policies) < _KEPT_POLICIES:
            self._policies[observation] = policy
        return policy, state

    def probabilities(self, observation: Any) -> Floats:
        return self.policy_at(observation)[0].probabilities.copy()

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
