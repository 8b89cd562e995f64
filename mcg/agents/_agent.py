"""What a sender and a receiver need from a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents._discrete_actions import DiscreteActions
from mcg.agents.spaces import Layout, describe, fits, layout_of
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION, TrainingEnv, flat_mask

_NUMBERED = DiscreteActions.counting(1)  # Reads actions that are integers from zero, however many.


class StepPolicy(NamedTuple):
    """The policy at one step. Its fields are `Agent`'s methods, given the observation."""

    probabilities: Floats  # Shape (actions,), or (dimensions, values) with zeros as padding.
    to_action: Callable[[list[int], np.random.Generator], Any]
    to_symbols: Callable[[Any], list[int]]


class Network(ABC):
    """Maps an observation to the parameters of an action distribution."""

    observations: Layout
    outputs: int  # How many parameters it gives.
    fingerprint: str
    is_recurrent = False
    takes_mask = False  # Whether its observations are `ActionMask`'s, with the mask in them.
    transposes_images = False  # Whether it takes them with their channels last, too.

    @abstractmethod
    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        """Return shape (outputs,), and the next hidden state. An episode's first state is None."""

    def __call__(self, observation: Any) -> Floats:
        """Return the outputs at an episode's first step."""
        return self.step(observation, None)[0]


class Agent(ABC):
    """A stochastic policy whose probabilities are the same on every machine.

    An action is encoded as one symbol for each of its dimensions. A discrete action is one symbol.

    Attributes:
        name: What a trajectory's header and error messages call the agent.
        fingerprint: A hash of whatever decides the probabilities.
    """

    name: str
    fingerprint: str
    training_env = TrainingEnv()
    is_recurrent = False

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


def check_space(
    agent: str, role: str, expected: Layout, space: gym.Space[Any], transposing: bool = False
) -> None:
    """Raise `McgError` unless an environment's space is the one that an agent was made for."""
    if not fits(space, expected, transposing):
        raise misfit(agent, role, describe(expected), describe(layout_of(space)))


def misfit(agent: str, role: str, expected: str, found: str) -> McgError:
    """Say that an agent's observations or actions are not an environment's."""
    return McgError(
        f"agent {agent} does not fit the environment: its {role} are {expected} and the "
        f"environment's are {found}; choose another agent, or state its wrappers"
    )
