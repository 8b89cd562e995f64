"""One network's agents, from the coldest to the one that carries the most bits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcg.agents import DEFAULT_BINS, Gaussian, NetworkAgent
from mcg.portable import Floats, entropy

GREEDY = 1e-24
"""A temperature at which an agent takes the model's best action."""

_SPREADS = 2.0 ** np.arange(-14, 8, 1 / 8)  # Temperatures, over the usual spread of the logits.
_DEVIATIONS = 2.0 ** np.arange(-10, 2, 1 / 4)  # Where the bounds are -1 and 1.
# Equally likely bins carry the same bits however narrow they are. So their number grows with the
# deviation, which keeps their width, and lets return be traded for bits.
_BINS_A_DEVIATION, _MOST_BINS = 1024, 256
_SAMPLED_EVERY = 7
_WORTHWHILE = 1.01  # The factor in bits that a wider deviation must bring.


@dataclass(frozen=True)
class TemperatureGrid:
    """The agents that differ from `base` only in temperature, and in the bins that go with it."""

    base: NetworkAgent

    @property
    def is_continuous(self) -> bool:
        """Whether the actions are."""
        return isinstance(self.base.distribution, Gaussian)

    def at(self, temperature: float, **bins: Any) -> NetworkAgent:
        """Return one of them."""
        base = self.base
        distribution = replace(base.distribution, temperature=temperature, **bins)
        return NetworkAgent(base.name, base.network, distribution, base.training_env)

    def parameters_along(self, steps: list[tuple[Any, bool]]) -> Floats:
        """Return the distribution's parameters at some of these steps, one row for each."""
        rows, state = [], None
        for observation, episode_start in steps:
            parameters, state = self.base.parameters_at(
                observation, None if episode_start else state
            )
            rows.append(parameters)
        return np.array(rows[::_SAMPLED_EVERY])

    def scale(self, outputs: Floats) -> float:
        """Return the usual deviation at temperature 1, or else the usual spread of the logits."""
        if self.is_continuous:
            return float(np.exp(np.median(outputs[:, outputs.shape[1] // 2 :]).clip(-20, 20)))
        spreads = [np.ptp(row[np.isfinite(row)]) for row in outputs]  # Masked logits are -inf.
        return float(np.mean(spreads)) or 1.0

    def candidates(self, outputs: Floats, coldest: float) -> list[NetworkAgent]:
        """Return agents from about the temperature `coldest` up, each with more bits."""
        scale = self.scale(outputs)
        if not self.is_continuous:
            return [self.at(it) for it in _from(coldest, scale * _SPREADS)]
        candidates: list[NetworkAgent] = []
        most_bits = -1.0
        for temperature in _from(coldest, (_DEVIATIONS / scale) ** 2):
            bins = round(_BINS_A_DEVIATION * scale * temperature**0.5)
            agent = self.at(temperature, bins=min(max(bins, DEFAULT_BINS), _MOST_BINS))
            # Bins merge at the bounds, so a wider deviation may well carry less.
            bits = sum(entropy(agent.distribution.at(it).probabilities.ravel()) for it in outputs)
            if bits > most_bits * _WORTHWHILE:
                candidates.append(agent)
                most_bits = bits
        return candidates


def _from(coldest: float, temperatures: np.ndarray) -> list[float]:
    hotter = [float(f"{it:.3g}") for it in temperatures if it > coldest]
    return hotter if coldest == GREEDY else [coldest, *hotter]
