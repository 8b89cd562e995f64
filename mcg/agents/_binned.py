"""Continuous actions as symbols: a bounded Gaussian cut into bins of equal probability."""

from statistics import NormalDist
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcg._errors import McgError
from mcg.agents._activations import log
from mcg.agents._fit import check_space
from mcg.agents._model_agent import Model, ModelAgent
from mcg.agents._view import View
from mcg.portable import LOGIT_STEPS, Floats, exp, kernel

DEFAULT_BINS = 16
_MAX_BINS = 4096
_GRID = 2.0**16  # Steps a unit, for means and normal quantiles.
_MIN_LOG_STD, _MAX_LOG_STD = -20.0, 2.0  # As in Stable-Baselines3's SAC.
_NORMAL = NormalDist()

_Singles = NDArray[np.float32]
_Cut = tuple[Floats, _Singles]


class BinnedAgent(ModelAgent):
    """A policy whose action is `Normal(mean, deviation)`, brought within `low` and `high`.

    The network gives each dimension's mean and then each one's log deviation, in units where the
    bounds are -1 and 1. A draw is `squashed` by tanh, or else clipped.

    A symbol names one of a dimension's `bins`. Their edges are float32 numbers that every machine
    computes alike, so a stored action lies in the same bin everywhere. At the bounds, bins too
    narrow to hold a float32 number give their mass to the next one up.
    """

    def __init__(
        self,
        name: str,
        network: Model,
        low: ArrayLike,
        high: ArrayLike,
        bins: int = DEFAULT_BINS,
        *,
        squashed: bool = True,
        temperature: float = 1.0,
        view: View | None = None,
    ) -> None:
        super().__init__(name, network, temperature, view)
        self.bins, self.squashed = bins, bool(squashed)
        self.low, self.high = float32_within(low, high)
        if not isinstance(bins, int) or not 2 <= bins <= _MAX_BINS:
            raise McgError(f"bins must be a whole number from 2 to {_MAX_BINS}, not {bins}")
        if network.outputs != 2 * self.low.size:
            raise McgError(
                f"{network.outputs} outputs do not fit {self.low.size} action dimensions"
            )
        quantiles = np.array([_NORMAL.inv_cdf(edge / bins) for edge in range(1, bins)])
        self._quantiles = np.round(quantiles * _GRID) / _GRID
        self._bounds = np.array([self.low.ravel(), self.high.ravel()], np.float64)
        self._widening = log(self.temperature) / 2
        self._last: tuple[Any, _Cut] | None = None
        self.fingerprint = self._fingerprint(
            self.low.tolist(), self.high.tolist(), bins, clipped=not squashed
        )

    def probabilities(self, observation: Any) -> Floats:
        """Return each bin's mass, shape (dimensions, bins)."""
        return _masses(self._cut(observation)[1])

    def to_action(self, observation: Any, symbols: list[int], rng: np.random.Generator) -> _Singles:
        """Draw an action from the policy, given each dimension's bin."""
        gaussian, edges = self._cut(observation)
        chosen = np.array(symbols, np.int64)
        levels = _levels(edges, chosen, rng.random(len(edges)))
        deviates = np.array([_NORMAL.inv_cdf(level) for level in levels.tolist()])
        action = _within_bins(gaussian, deviates, self._bounds, self.squashed, edges, chosen)
        return action.reshape(self.low.shape)

    def to_symbols(self, observation: Any, action: Any) -> list[int]:
        """Return the bin that each dimension of `action` lies in."""
        values = np.asarray(action, np.float32)
        if values.shape != self.low.shape or not np.all(
            (self.low <= values) & (values <= self.high)
        ):
            raise McgError(f"the action {values.tolist()} is outside the agent's action space")
        _, edges = self._cut(observation)
        return ((edges <= values.reshape(-1, 1)).sum(axis=1) - 1).tolist()

    def check_fits(self, env: gym.Env[Any, Any]) -> None:
        """Raise `McgError` unless `env` has the agent's spaces and takes all of its actions."""
        self.check_observations(env.observation_space)
        space = env.action_space
        check_space(self.name, "actions", {"type": "Box", "shape": list(self.low.shape)}, space)
        if self.low not in space or self.high not in space:
            raise McgError(
                f"agent {self.name} does not fit the environment: its actions run from "
                f"{self.low.tolist()} to {self.high.tolist()}, beyond the environment's"
            )

    def _cut(self, observation: Any) -> _Cut:
        """Return the Gaussian and the edges. A step asks more than once, so the last are kept."""
        key, last = None, self._last
        if type(observation) is np.ndarray:
            key = observation.dtype, observation.shape, observation.tobytes()
            if last and last[0] == key:
                return last[1]
        outputs = self.network(observation)
        if not np.isfinite(outputs).all():
            raise McgError(f"agent {self.name} returned NaN or infinity")
        gaussian = _gaussian(outputs, self._widening, self._bounds, self.squashed)
        cut = gaussian, _edges(gaussian, self._quantiles, self._bounds, self.squashed)
        self._last = key, cut
        return cut


def float32_within(low: ArrayLike, high: ArrayLike) -> tuple[_Singles, _Singles]:
    """Round bounds inward, so that every action is one that the environment takes."""
    low, high = np.asarray(low, np.float64), np.asarray(high, np.float64)
    largest = np.finfo(np.float32).max
    if low.shape != high.shape or not np.all((-largest < low) & (low <= high) & (high < largest)):
        raise McgError("continuous actions need finite bounds, with low at most high")
    lower, upper = low.astype(np.float32), high.astype(np.float32)
    return (
        np.where(lower < low, np.nextafter(lower, upper), lower),
        np.where(upper > high, np.nextafter(upper, lower), upper),
    )


@kernel
def _gaussian(outputs: Floats, widening: float, bounds: Floats, squashed: bool) -> Floats:
    """Return a mean and a deviation for each dimension, snapped to hide rounding."""
    dimensions = bounds.shape[1]
    gaussian = np.empty((dimensions, 2))
    for row in range(dimensions):
        grid, log_deviation = _GRID, np.rint(outputs[dimensions + row] * LOGIT_STEPS) / LOGIT_STEPS
        if squashed:
            log_deviation = min(log_deviation, _MAX_LOG_STD)
        else:  # A clipped policy works in the action's own units, however wide the bounds are.
            grid *= max(1.0, np.floor((bounds[1, row] - bounds[0, row]) / 2))
        gaussian[row, 0] = np.rint(outputs[row] * grid) / grid
        gaussian[row, 1] = exp(max(log_deviation + widening, _MIN_LOG_STD))
    return gaussian


@kernel
def _action(gaussian: Floats, deviate: float, low: float, high: float, squashed: bool) -> float:
    """Map a standard normal deviate to one dimension's action."""
    value = gaussian[0] + gaussian[1] * deviate
    if squashed:
        return min(low + (high - low) / (1.0 + exp(-2.0 * value)), high)
    return min(max((low + high) / 2 + (high - low) / 2 * value, low), high)


@kernel
def _edges(gaussian: Floats, quantiles: Floats, bounds: Floats, squashed: bool) -> _Singles:
    """Return shape (dimensions, bins + 1). Bin k runs from edge k to just below edge k + 1."""
    edges = np.empty((len(gaussian), len(quantiles) + 2), np.float32)
    for row, line in enumerate(edges):
        low, high = bounds[0, row], bounds[1, row]
        line[0], line[-1] = low, np.nextafter(np.float32(high), np.float32(np.inf))
        for index, quantile in enumerate(quantiles):
            edge = _action(gaussian[row], quantile, low, high, squashed)
            line[index + 1] = max(np.float32(edge), line[index])
    return edges


@kernel
def _masses(edges: _Singles) -> Floats:
    bins = edges.shape[1] - 1
    masses = np.zeros((len(edges), bins))
    for row, line in enumerate(edges):
        merged = 0
        for index in range(bins):
            merged += 1
            if line[index] < line[index + 1]:
                masses[row, index], merged = merged / bins, 0
    return masses


@kernel
def _levels(edges: _Singles, chosen: NDArray[np.int64], uniforms: Floats) -> Floats:
    """Draw a value of the distribution function in each chosen bin, or in those merged with it."""
    levels = np.empty(len(edges))
    for row, line in enumerate(edges):
        first = np.searchsorted(line, line[chosen[row]])
        level = (first + (chosen[row] + 1 - first) * uniforms[row]) / (len(line) - 1)
        levels[row] = min(max(level, 1e-12), 1 - 1e-12)
    return levels


@kernel
def _within_bins(
    gaussian: Floats,
    deviates: Floats,
    bounds: Floats,
    squashed: bool,
    edges: _Singles,
    chosen: NDArray[np.int64],
) -> _Singles:
    actions = np.empty(len(edges), np.float32)
    for row, line in enumerate(edges):
        lower, upper = line[chosen[row]], line[chosen[row] + 1]
        action = _action(gaussian[row], deviates[row], bounds[0, row], bounds[1, row], squashed)
        actions[row] = min(max(np.float32(action), lower), np.nextafter(upper, lower))
    return actions
