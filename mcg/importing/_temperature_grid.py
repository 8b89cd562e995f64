"""One network's agents, from the lowest temperature to the one that carries the most bits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcg._portable import Floats, entropy
from mcg.agents import DEFAULT_BINS, Gaussian, NetworkAgent

GREEDY = 1e-24
"""A temperature at which an agent takes the model's best action."""

# The temperatures to try for discrete actions, as multiples of the logits' usual range.
_RELATIVE_TEMPERATURES = 2.0 ** np.arange(-14, 8, 1 / 8)
# The standard deviations to try for continuous ones, in units where the bounds are -1 and 1.
_STDS = 2.0 ** np.arange(-10, 2, 1 / 4)
# Equally likely bins carry the same bits however narrow they are. So their number grows with the
# standard deviation, which keeps their width, and lets return be traded for bits.
_BINS_PER_STD = 1024
_MOST_BINS = 256  # That is 8 bits a dimension.
_SAMPLED_EVERY = 7  # Neighbouring steps are alike, so only one in so many is looked at.
_WORTHWHILE = 1.01  # The factor in bits that a larger standard deviation must bring.


@dataclass(frozen=True)
class TemperatureGrid:
    """The agents that differ from `base` only in temperature, and in the bins that go with it."""

    base: NetworkAgent

    @property
    def is_continuous(self) -> bool:
        """Whether the actions are continuous."""
        return isinstance(self.base.distribution, Gaussian)

    def at(self, temperature: float, **bins: Any) -> NetworkAgent:
        """Return the agent at a temperature. For continuous actions, `bins=` may be given too."""
        base = self.base
        distribution = replace(base.distribution, temperature=temperature, **bins)
        return NetworkAgent(base.name, base.network, distribution, base.training_env)

    def parameters_along(self, steps: list[tuple[Any, bool]]) -> Floats:
        """Return the distribution's parameters at some of these steps: (samples, parameters)."""
        rows, state = [], None
        for observation, episode_start in steps:
            parameters, state = self.base.parameters_at(
                observation, None if episode_start else state
            )
            rows.append(parameters)
        return np.array(rows[::_SAMPLED_EVERY])

    def scale(self, outputs: Floats) -> float:
        """Return the usual standard deviation at temperature 1, or else the logits' usual range."""
        if self.is_continuous:
            log_stds = outputs[:, outputs.shape[1] // 2 :]
            return float(np.exp(np.median(log_stds).clip(-20, 20)))
        ranges = [np.ptp(row[np.isfinite(row)]) for row in outputs]  # Masked logits are -inf.
        return float(np.mean(ranges)) or 1.0

    def candidates(self, outputs: Floats, lowest: float) -> list[NetworkAgent]:
        """Return agents from about the temperature `lowest` up, each with more bits."""
        scale = self.scale(outputs)
        if not self.is_continuous:
            return list(map(self.at, _starting_at(lowest, scale * _RELATIVE_TEMPERATURES)))
        candidates: list[NetworkAgent] = []
        most_bits = -1.0
        for temperature in _starting_at(lowest, (_STDS / scale) ** 2):
            bins = round(_BINS_PER_STD * scale * temperature**0.5)
            agent = self.at(temperature, bins=min(max(bins, DEFAULT_BINS), _MOST_BINS))
            # Bins merge at the bounds, so a larger standard deviation may well carry less.
            bits = sum(entropy(agent.distribution.at(row).probabilities.ravel()) for row in outputs)
            if bits > most_bits * _WORTHWHILE:
                candidates.append(agent)
                most_bits = bits
        return candidates


def _starting_at(lowest: float, temperatures: np.ndarray) -> list[float]:
    """Return those above `lowest`, rounded to three digits, after it unless it is `GREEDY`."""
    higher = [float(f"{each:.3g}") for each in temperatures if each > lowest]
    return higher if lowest == GREEDY else [lowest, *higher]
