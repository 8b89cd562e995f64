"""The distribution of discrete actions."""

import math
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, inline_kernel, snapped_softmax, total
from mcg._utils.errors import McgError
from mcg.agents._agent import StepPolicy, misfit
from mcg.agents._discrete_actions import DISCRETE_SPACES, DiscreteActions


@dataclass(eq=False)
class Categorical:
    """A softmax for each symbol of an action. The network gives their logits, end to end.

    Attributes:
        actions: The action space.
        temperature: Divides the logits.
        min_probability: Rarer actions are never taken, unless they are the likeliest. None also
            skips normalising again afterwards, which changes the last bits.
    """

    actions: DiscreteActions
    temperature: float = 1.0
    min_probability: float | None = 0.0

    def __post_init__(self) -> None:
        if self.min_probability is not None:
            least = self.min_probability
            if not 0 <= least < 1:
                raise McgError(f"min_probability must be from 0 to below 1, not {least}")
            self.min_probability = float(least)
        self.counts = self.actions.counts
        self.parameters = sum(self.counts)

    def at(self, logits: Floats) -> StepPolicy:
        """Return the policy, whose shape is (actions,) or (dimensions, most values)."""
        if self.temperature != 1:
            logits = logits / self.temperature
        if not self.actions.shape or self.actions.joint:
            masses = self._softmax(logits)
        else:
            masses = np.zeros((len(self.counts), max(self.counts)))
            for row, end, size in zip(masses, np.cumsum(self.counts), self.counts, strict=True):
                row[:size] = self._softmax(logits[end - size : end])
        return StepPolicy(masses, self.actions.to_action, self.actions.to_symbols)

    def check_fits(self, agent: str, space: gym.Space[Any]) -> None:
        """Raise `McgError` unless these are the actions of `space`."""
        found = DiscreteActions.of(space) if isinstance(space, DISCRETE_SPACES) else space
        if not isinstance(found, DiscreteActions) or found != self.actions:
            raise misfit(agent, "actions", str(self.actions), str(found))

    def to_json(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the settings that every format stores, and those that differ from format 1's."""
        newer = {} if self.actions.is_plain else {"choices": self.actions.to_json()}
        return {"type": "Discrete", "min_probability": self.min_probability}, newer

    def identity(self) -> list[Any]:
        """Return what a fingerprint hashes, apart from the temperature."""
        newer = [] if self.actions.is_plain else [{"choices": self.actions.to_json()}]
        return [self.min_probability or 0.0, *newer]

    def _softmax(self, logits: Floats) -> Floats:
        masses = snapped_softmax(logits)
        if math.isnan(masses.item(0)):
            raise McgError("the policy returned NaN or infinity")
        if self.min_probability is not None:
            _drop_rare_actions(masses, self.min_probability)
        return masses


@inline_kernel
def _drop_rare_actions(masses: Floats, min_probability: float) -> None:
    """Zero the masses below `min_probability`, except the largest, and normalise in place."""
    top = 0.0
    for mass in masses:
        top = mass if mass > top else top
    for action in range(len(masses)):
        if masses[action] < min_probability and masses[action] < top:
            masses[action] = 0.0
    whole = total(masses)
    for action in range(len(masses)):
        masses[action] /= whole
