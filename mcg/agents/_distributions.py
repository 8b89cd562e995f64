"""Action distributions: a softmax for discrete actions, and a binned Gaussian for continuous ones.

A coupler needs a finite channel. So each dimension of a continuous action is cut into bins, and the
message picks one. The action is drawn within that bin by inverse transform sampling, so actions
still follow the Gaussian. A receiver needs only the bin that each lies in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcg._portable import LOGIT_STEPS, Floats, exp, inline_kernel, kernel, snapped_softmax, total
from mcg._utils.errors import McgError
from mcg.agents._networks import log
from mcg.agents.spaces import DISCRETE_SPACES, DiscreteActions, check_space, misfit

DEFAULT_BINS = 16  # Each dimension then carries 4 bits a step.
_MAX_BINS = 4096  # Every step computes each bin's edge.
_GRID = 2.0**16  # Steps a unit, for means and normal quantiles.
_MIN_LOG_STD = -20.0  # The least log standard deviation, as is usual for SAC.
_MAX_LOG_STD = 2.0  # The greatest for a squashed policy, likewise.
_MIN_LEVEL = 1e-12  # A level keeps this far from 0 and 1, whose quantiles are infinite.
_LEVEL_STEPS = 2.0**32  # The masses of cells are multiples of one over this, so they sum to 1.
_LINEAR, _CUBIC = 1.5976, 0.070566  # The terms of the normal distribution's logit.
_NORMAL = NormalDist()

_Float32s = NDArray[np.float32]


class StepPolicy(NamedTuple):
    """The policy at one step. Its fields are `Agent`'s methods, given the observation."""

    probabilities: Floats  # Shape (actions,), or (dimensions, values) with zeros as padding.
    to_action: Callable[[list[int], np.random.Generator], Any]
    to_symbols: Callable[[Any], list[int]]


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

    def to_json(self) -> dict[str, Any]:
        """Return the settings that an agent's folder stores."""
        return {
            "type": "Discrete",
            "choices": self.actions.to_json(),
            "temperature": self.temperature,
            "min_probability": self.min_probability,
        }

    def identity(self) -> list[Any]:
        """Return what a fingerprint hashes, apart from the temperature."""
        unusual = [] if self.actions.is_plain else [{"choices": self.actions.to_json()}]
        return [self.min_probability or 0.0, *unusual]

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


@dataclass(eq=False)
class Gaussian:
    """An action is `Normal(mean, std)`, brought within `low` and `high`.

    The network gives each dimension's mean and then each one's log standard deviation, in units
    where the bounds are -1 and 1. A draw is `squashed` by tanh, or else clipped.

    A symbol names one of a dimension's `bins`. Their edges are float32 numbers that every machine
    computes alike, so a stored action lies in the same bin everywhere. At the bounds, bins too
    narrow to hold a float32 number give their mass to the next one up.

    The bins are cut at the Gaussian's quantiles, and so carry the same bits however narrow it is.
    With `cells` they are equal parts of the range, so that wider noise carries more.

    `temperature` multiplies what `scales` names. A folder's agent has the first, and a model that
    is played as it is has one of the others. Stored trajectories rest on that difference.
    """

    low: Any  # It has the shape of an action.
    high: Any  # Likewise.
    bins: int = DEFAULT_BINS
    squashed: bool = True
    temperature: float = 1.0
    scales: Literal["snapped variance", "variance", "std"] = "snapped variance"
    cells: bool = False

    def __post_init__(self) -> None:
        self.low, self.high = _float32_within(self.low, self.high)
        bins, dimensions = self.bins, self.low.size
        if not isinstance(bins, int) or not 2 <= bins <= _MAX_BINS:
            raise McgError(f"bins must be a whole number from 2 to {_MAX_BINS}, not {bins}")
        self.squashed = bool(self.squashed)
        self.counts = (bins,) * dimensions
        self.parameters = 2 * dimensions
        quantiles = np.array([_NORMAL.inv_cdf(edge / bins) for edge in range(1, bins)])
        self._quantiles = np.round(quantiles * _GRID) / _GRID  # Shape (bins - 1,).
        # Shape (2, dimensions).
        self._bounds = np.array([self.low.ravel(), self.high.ravel()], np.float64)
        self.cells = bool(self.cells)
        if self.cells:
            self._cell_edges, self._cuts = _cells(self._bounds, bins, self.squashed)
        # The temperature adds this to each log standard deviation, before or after it is rounded.
        widening = log(float(self.temperature)) / (1 if self.scales == "std" else 2)
        self._after_snap = widening if self.scales == "snapped variance" else 0.0
        self._before_snap = np.repeat([0.0, widening - self._after_snap], dimensions)

    def at(self, outputs: Floats) -> StepPolicy:
        """Return the policy, whose shape is (dimensions, bins)."""
        if not np.isfinite(outputs).all():
            raise McgError("the policy returned NaN or infinity")
        bounds, squashed = self._bounds, self.squashed
        gaussian = _gaussian(outputs + self._before_snap, self._after_snap, bounds, squashed)
        if self.cells:
            edges, levels = self._cell_edges, _levels_at(gaussian, self._cuts)
            masses, pick = levels[:, 1:] - levels[:, :-1], partial(_deviates_in_cells, levels)
        else:
            edges = _edges(gaussian, self._quantiles, bounds, squashed)
            masses, pick = _masses(edges), partial(_deviates_in_bins, edges)
        to_action = partial(self._draw, gaussian, edges, pick)
        return StepPolicy(masses, to_action, partial(self._bins_of, edges))

    def check_fits(self, agent: str, space: gym.Space[Any]) -> None:
        """Raise `McgError` unless `space` has this shape and takes all of these actions."""
        check_space(agent, "actions", {"type": "Box", "shape": list(self.low.shape)}, space)
        if self.low not in space or self.high not in space:
            raise McgError(
                f"agent {agent} does not fit the environment: its actions run from "
                f"{self.low.tolist()} to {self.high.tolist()}, beyond the environment's"
            )

    def to_json(self) -> dict[str, Any]:
        """Return the settings that an agent's folder stores."""
        return {
            "type": "Box",
            "low": self.low.tolist(),
            "high": self.high.tolist(),
            "bins": self.bins,
            "cells": self.cells,
            "squashed": self.squashed,
            "temperature": self.temperature,
        }

    def identity(self) -> list[Any]:
        """Return what a fingerprint hashes, apart from the temperature."""
        unusual = [] if self.squashed else [{"clipped": True}]
        unusual += [{"cells": True}] if self.cells else []
        return [self.low.tolist(), self.high.tolist(), self.bins, *unusual]

    def _draw(
        self,
        gaussian: Floats,
        edges: _Float32s,
        pick: Callable[[NDArray[np.int64], Floats], Floats],
        symbols: list[int],
        rng: np.random.Generator,
    ) -> _Float32s:
        chosen = np.array(symbols, np.int64)
        deviates = pick(chosen, rng.random(len(edges)))
        action = _within_bins(gaussian, deviates, self._bounds, self.squashed, edges, chosen)
        return action.reshape(self.low.shape)

    def _bins_of(self, edges: _Float32s, action: Any) -> list[int]:
        values, low, high = np.asarray(action, np.float32), self.low, self.high
        if values.shape != low.shape or not np.all((low <= values) & (values <= high)):
            raise McgError(f"the action {values.tolist()} is outside the agent's action space")
        return ((edges <= values.reshape(-1, 1)).sum(axis=1) - 1).tolist()


def action_bias_and_scale(low: ArrayLike, high: ArrayLike, squashed: bool) -> tuple[Floats, Floats]:
    """Return each dimension's middle and half its range, in the units of a model's own outputs."""
    low, high = (np.ravel(bound).astype(np.float64) for bound in (low, high))
    if squashed:
        return np.zeros_like(low), np.ones_like(low)
    return (low + high) / 2, np.where(low < high, (high - low) / 2, 1.0)


def _float32_within(low: ArrayLike, high: ArrayLike) -> tuple[_Float32s, _Float32s]:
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
    """Return shape (dimensions, 2): each mean and standard deviation, rounded to its grid."""
    dimensions = bounds.shape[1]
    gaussian = np.empty((dimensions, 2))
    for row in range(dimensions):
        grid = _GRID
        log_std = np.rint(outputs[dimensions + row] * LOGIT_STEPS) / LOGIT_STEPS
        if squashed:
            log_std = min(log_std, _MAX_LOG_STD)
        else:  # A clipped policy works in the action's own units, however wide the bounds are.
            grid *= max(1.0, np.floor((bounds[1, row] - bounds[0, row]) / 2))
        gaussian[row, 0] = np.rint(outputs[row] * grid) / grid
        gaussian[row, 1] = exp(max(log_std + widening, _MIN_LOG_STD))
    return gaussian


@kernel
def _action(gaussian: Floats, deviate: float, low: float, high: float, squashed: bool) -> float:
    """Map a standard normal deviate to one dimension's action."""
    value = gaussian[0] + gaussian[1] * deviate
    if squashed:
        return min(low + (high - low) / (1.0 + exp(-2.0 * value)), high)
    return min(max((low + high) / 2 + (high - low) / 2 * value, low), high)


@kernel
def _edges(gaussian: Floats, quantiles: Floats, bounds: Floats, squashed: bool) -> _Float32s:
    """Return shape (dimensions, bins + 1). Bin k runs from edge k to just below edge k + 1."""
    edges = np.empty((len(gaussian), len(quantiles) + 2), np.float32)
    for row, row_edges in enumerate(edges):
        low, high = bounds[0, row], bounds[1, row]
        row_edges[0], row_edges[-1] = low, np.nextafter(np.float32(high), np.float32(np.inf))
        for index, quantile in enumerate(quantiles):
            edge = _action(gaussian[row], quantile, low, high, squashed)
            row_edges[index + 1] = max(np.float32(edge), row_edges[index])
    return edges


@kernel
def _masses(edges: _Float32s) -> Floats:
    """Return shape (dimensions, bins). An empty bin gives its mass to the next one up."""
    bins = edges.shape[1] - 1
    masses = np.zeros((len(edges), bins))
    for row, row_edges in enumerate(edges):
        merged = 0
        for index in range(bins):
            merged += 1
            if row_edges[index] < row_edges[index + 1]:
                masses[row, index], merged = merged / bins, 0
    return masses


def _deviates_in_bins(edges: _Float32s, chosen: NDArray[np.int64], uniforms: Floats) -> Floats:
    return np.array([_NORMAL.inv_cdf(level) for level in _levels(edges, chosen, uniforms).tolist()])


@kernel
def _levels(edges: _Float32s, chosen: NDArray[np.int64], uniforms: Floats) -> Floats:
    """Draw a value of the distribution function in each chosen bin, or in those merged with it."""
    levels = np.empty(len(edges))
    for row, row_edges in enumerate(edges):
        first = np.searchsorted(row_edges, row_edges[chosen[row]])
        level = (first + (chosen[row] + 1 - first) * uniforms[row]) / (len(row_edges) - 1)
        levels[row] = min(max(level, _MIN_LEVEL), 1 - _MIN_LEVEL)
    return levels


def _cells(bounds: Floats, bins: int, squashed: bool) -> tuple[_Float32s, Floats]:
    """Return equal cells' edges, as `_edges` has them, and the draws that fall on them."""
    low, high = bounds[:, :, None]
    edges = (low + (high - low) * (np.arange(bins + 1) / bins)).astype(np.float32)
    shares = (edges - low) / np.where(low < high, high - low, 1.0)
    cuts = np.where(shares > 0, np.inf, -np.inf)
    inside = (shares > 0) & (shares < 1)
    cuts[inside] = [
        log(share / (1 - share)) / 2 if squashed else 2 * share - 1
        for share in shares[inside].tolist()
    ]
    edges[:, -1], cuts[:, -1] = np.nextafter(np.float32(high[:, 0]), np.float32(np.inf)), np.inf
    return edges, cuts


@kernel
def _levels_at(gaussian: Floats, cuts: Floats) -> Floats:
    """Return the distribution function at each cut, shape (dimensions, bins + 1).

    It is a logistic function of a cubic, which is within 0.00015 of the normal one.
    """
    levels = np.empty(cuts.shape)
    for row in range(len(cuts)):
        level = 0.0
        for index in range(cuts.shape[1]):
            score = (cuts[row, index] - gaussian[row, 0]) / gaussian[row, 1]
            if score > 6.0:
                level = 1.0
            elif score > -6.0:
                share = 1.0 / (1.0 + exp(-score * (_LINEAR + _CUBIC * score * score)))
                level = max(np.rint(share * _LEVEL_STEPS) / _LEVEL_STEPS, level)
            levels[row, index] = level
    return levels


@kernel
def _deviates_in_cells(levels: Floats, chosen: NDArray[np.int64], uniforms: Floats) -> Floats:
    """Draw a deviate in each chosen cell, by inverting the function of `_levels_at`."""
    deviates, radius = np.empty(len(levels)), math.sqrt(_LINEAR / (3 * _CUBIC))
    for row in range(len(levels)):
        lower, upper = levels[row, chosen[row]], levels[row, chosen[row] + 1]
        level = min(max(lower + (upper - lower) * uniforms[row], _MIN_LEVEL), 1 - _MIN_LEVEL)
        angle = math.asinh(1.5 * log(level / (1 - level)) / (_LINEAR * radius))
        deviates[row] = 2 * radius * math.sinh(angle / 3)
    return deviates


@kernel
def _within_bins(
    gaussian: Floats,
    deviates: Floats,
    bounds: Floats,
    squashed: bool,
    edges: _Float32s,
    chosen: NDArray[np.int64],
) -> _Float32s:
    """Return each deviate's action, of shape (dimensions,), kept in its bin despite rounding."""
    actions = np.empty(len(edges), np.float32)
    for row, row_edges in enumerate(edges):
        lower, upper = row_edges[chosen[row]], row_edges[chosen[row] + 1]
        action = _action(gaussian[row], deviates[row], bounds[0, row], bounds[1, row], squashed)
        actions[row] = min(max(np.float32(action), lower), np.nextafter(upper, lower))
    return actions


ActionDistribution = Categorical | Gaussian


def make_distribution(
    space: gym.Space[Any] | DiscreteActions,
    temperature: float = 1.0,
    *,
    min_probability: float | None = 0.0,
    joint: bool = False,
    bins: int = DEFAULT_BINS,
    **gaussian: Any,
) -> ActionDistribution:
    """Return a `Gaussian` or a `Categorical`, each with the options that are its own."""
    temperature = _checked(temperature)
    if isinstance(space, gym.spaces.Box):
        return Gaussian(space.low, space.high, bins, temperature=temperature, **gaussian)
    if isinstance(space, DISCRETE_SPACES):
        space = DiscreteActions.of(space, joint)
    if not isinstance(space, DiscreteActions):
        raise McgError(
            f"an agent cannot act in {space}; actions must be Discrete, MultiDiscrete, "
            "MultiBinary or a bounded Box"
        )
    return Categorical(space, temperature, min_probability)


def distribution_from_json(table: dict[str, Any], parameters: int) -> ActionDistribution:
    """Undo `to_json`, for a network that gives so many `parameters`. Defaults may be left out."""
    temperature = _checked(table.get("temperature", 1.0))
    if table["type"] == "Box":
        squashed, cells = table.get("squashed", True), table.get("cells", False)
        low, high, bins = table["low"], table["high"], table["bins"]
        return Gaussian(low, high, bins, squashed, temperature, cells=cells)
    if table["type"] != "Discrete":
        raise ValueError(f"unknown type of action {table['type']!r}")
    actions = DiscreteActions.counting(parameters)
    if "choices" in table:
        actions = DiscreteActions.from_json(table["choices"])
    return Categorical(actions, temperature, float(table["min_probability"]))


def _checked(temperature: float) -> float:
    if not 0 < temperature < math.inf:
        raise McgError(f"temperature must be a number above 0, not {temperature}")
    return float(temperature)
