"""Agents whose policy is a model's outputs, and the discrete kind of them."""

import math
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.agents._agent import Agent
from mcg.agents._choices import Choices
from mcg.agents._fit import check_space
from mcg.agents._view import View
from mcg.portable import Floats, fingerprint_of
from mcg.spaces import Layout


class Model(Protocol):
    """Maps an observation to the parameters of a distribution over actions."""

    observations: Layout
    outputs: int
    fingerprint: str

    def __call__(self, observation: Any) -> Floats:
        """Return shape (outputs,)."""


class ModelAgent(Agent):
    """What discrete and continuous agents share.

    Attributes:
        network: The model.
        temperature: Divides logits, or multiplies variances.
        view: The wrappers that the model was trained inside.
    """

    def __init__(self, name: str, network: Model, temperature: float, view: View | None) -> None:
        self.name, self.network, self.view = name, network, view or View()
        self.temperature = checked_temperature(temperature)

    def view_for(self, env: gym.Env[Any, Any]) -> View:
        """Return the wrappers that `env` may need."""
        return self.view

    def wrap(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        """Return `env` inside the agent's view, unless it already is."""
        return self.view_for(env).of(env, self.network.observations)

    def check_observations(self, space: gym.Space[Any]) -> None:
        """Raise `McgError` unless the network was trained on `space`."""
        check_space(self.name, "observations", self.network.observations, space)

    def _fingerprint(self, *settings: Any, **newer: Any) -> str:
        """Settings that format 1 lacks count only where they are set."""
        newer["temperature"] = self.temperature != 1 and self.temperature
        extras = [{key: value} for key, value in newer.items() if value]
        return fingerprint_of(self.network.fingerprint, *settings, *extras)


class NetworkAgent(ModelAgent):
    """A policy over discrete actions, whose logits are a network's outputs.

    Actions below `min_probability` are never taken, unless they are the likeliest. Without
    `choices`, each output is an action.
    """

    def __init__(
        self,
        name: str,
        network: Model,
        min_probability: float = 0.0,
        *,
        choices: Choices | None = None,
        temperature: float = 1.0,
        view: View | None = None,
    ) -> None:
        super().__init__(name, network, temperature, view)
        if not 0 <= min_probability < 1:
            raise McgError(f"min_probability must be from 0 to below 1, not {min_probability}")
        self.min_probability = float(min_probability)
        self.choices: Choices = choices or Choices.counting(network.outputs)
        if network.outputs != sum(self.choices.counts):
            raise McgError(f"{network.outputs} outputs do not fit actions in {self.choices}")
        spelling = not self.choices.is_plain and self.choices.to_json()
        self.fingerprint = self._fingerprint(self.min_probability, choices=spelling)

    def probabilities(self, observation: Any) -> Floats:
        """Return the policy, shape (actions,) or (dimensions, most values)."""
        logits = self.network(observation)
        if self.temperature != 1:
            logits = logits / self.temperature
        return self.choices.softmax(logits, self.min_probability)

    def to_action(self, observation: Any, symbols: list[int], rng: np.random.Generator) -> Any:
        """Return the action that `symbols` stand for."""
        return self.choices.to_action(symbols)

    def to_symbols(self, observation: Any, action: Any) -> list[int]:
        """Return the symbols that an action stands for."""
        return self.choices.to_symbols(action)

    def symbol_counts(self) -> tuple[int, ...]:
        return self.choices.counts

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Raise `McgError` unless `env` has the spaces that the network was trained on."""
        self.check_observations(env.observation_space)
        self.choices.check_fits(self.name, env.action_space)


def checked_temperature(temperature: float) -> float:
    """Return a temperature as a float, or raise `McgError`."""
    if not 0 < temperature < math.inf:
        raise McgError(f"temperature must be a number above 0, not {temperature}")
    return float(temperature)
