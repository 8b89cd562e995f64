"""Clock recovery: the phase and the rate at which known variates fall on oversampled footage.

Estimates of the variates are correlated with a template at every offset, a short block at a time.
A clock is then a straight line through blocks and offsets, and the line with the greatest sum wins.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from mcg._portable import Floats, Ints, kernel

MAX_RATE_ERROR = 0.03
"""How far a clock's rate may be from the nominal one, as a share of that."""

MAX_DRIFT = 16
"""A clock may gain or lose so many steps in one segment, or `MAX_RATE_ERROR` of it if less."""

_DRIFT_RESOLUTION = 0.5  # The steps between the drifts that are tried.
_MAX_BLOCKS = 32  # Each block is correlated alone, as if the clock did not drift within it.
_MIN_BLOCK_STEPS = 16  # Shorter blocks would cost time and follow the drift no better.
_TILE = 2048  # Offsets that are summed together, so that they stay in the processor's cache.


class Clock(NamedTuple):
    """Where the steps of a template fall among frames.

    Attributes:
        frames: The nearest frame of each step, in order, shape (steps,).
        first: The first of those steps' index in the template.
        rate: The clock's, as a multiple of the nominal rate.
        cost: The bits that it takes to name this phase and rate among all that were tried.
        evidence: About the bits in its favour, less those that name it and its offset. Chance
            seldom reaches zero.
    """

    frames: Ints
    first: int
    rate: float
    cost: float
    evidence: float


def normal_scores(bins: int) -> np.ndarray:
    """Return the standard normal quantile at the middle of each of so many equal bins."""
    return special.ndtri((np.arange(bins) + 0.5) / bins).astype(np.float32)


def find_clock(estimates: np.ndarray, template: np.ndarray, phases: int) -> Clock:
    """Return the clock by which estimates best match a template.

    Args:
        estimates: Of each variate's normal score, at `phases` evenly spaced frames a nominal step.
            The shape is (frames, dimensions).
        template: The normal scores of a cycle of steps, with 0 for unknown ones. The shape is
            (steps, dimensions).
        phases: Frames a step.
    """
    steps = math.ceil(len(estimates) / phases)
    length = max(_MIN_BLOCK_STEPS, math.ceil(steps / _MAX_BLOCKS))
    blocks = np.zeros((math.ceil(steps / length), length * phases, template.shape[1]), np.float32)
    blocks.reshape(-1, template.shape[1])[: len(estimates)] = estimates
    correlations = _correlations(blocks, template, phases)

    most = int(min(MAX_DRIFT, MAX_RATE_ERROR * steps) / _DRIFT_RESOLUTION)
    drifts = np.arange(-most, most + 1)
    priors = 1 / (1 + np.abs(drifts))  # Most clocks are nearly right.
    costs = np.log2(phases * priors.sum() / priors)
    errors = drifts * _DRIFT_RESOLUTION / steps
    starts, middle = np.arange(len(blocks)) * length * phases, len(estimates) // 2
    shifts = starts + np.round(np.outer(errors, starts + length * phases / 2 - middle)).astype(int)
    sums, offsets = _best_lines(correlations, shifts % correlations.shape[1])

    power = np.square(template[template.any(axis=1)], dtype=float).sum(axis=0) / len(template)
    variance = np.square(estimates, dtype=float).sum(axis=0) @ power / phases
    evidence = sums.clip(0) ** 2 / (2 * math.log(2) * max(variance, 1e-30)) - costs
    best = int(evidence.argmax())
    rate, at_middle = 1 + errors[best], offsets[best] + middle
    template_steps = np.arange(-steps, steps + 1) + at_middle // phases
    frames = np.round(middle + (template_steps * phases - at_middle) / rate).astype(int)
    within = (frames >= 0) & (frames < len(estimates))
    first = int(template_steps[within.argmax()] % len(template))
    surplus = evidence[best] - math.log2(len(template))
    return Clock(frames[within], first, float(rate), float(costs[best]), float(surplus))


def _correlations(blocks: np.ndarray, template: np.ndarray, phases: int) -> np.ndarray:
    """Return each block's correlation at each offset, shape (blocks, template's steps * phases).

    At offset u, frame f of a block meets step (f + u) / phases wherever that is whole. The
    overlap-save method keeps the Fourier transforms short.
    """
    count, length, dimensions = len(blocks), blocks.shape[1] // phases, blocks.shape[2]
    size = fft.next_fast_len(8 * length, real=True)
    hop = size - length
    cycled = np.arange(math.ceil(len(template) / hop) * hop + length) % len(template)
    pieces = sliding_window_view(template[cycled].astype(np.float32), size, axis=0)[::hop]
    spectra = np.ascontiguousarray(fft.rfft(pieces).transpose(2, 1, 0))
    filters = fft.rfft(blocks.reshape(count, length, phases, dimensions), size, axis=1).conj()
    correlations = np.empty((count, len(template), phases), np.float32)
    for block, block_filters in zip(correlations, filters, strict=True):
        by_phase = fft.irfft((block_filters @ spectra).transpose(1, 2, 0), size)[..., :hop]
        for phase, values in enumerate(by_phase.reshape(phases, -1)[:, : len(template)]):
            block[:, -phase] = np.roll(values, -1) if phase else values
    return correlations.reshape(count, -1)


@kernel
def _best_lines(correlations: np.ndarray, shifts: Ints) -> tuple[Floats, Ints]:
    """For each row of `shifts`, one for each block, return the greatest sum and its offset."""
    count = correlations.shape[1]
    sums, offsets = np.full(len(shifts), -np.inf), np.zeros(len(shifts), np.int64)
    tile = np.empty(_TILE, np.float32)
    for start in range(0, count, _TILE):
        size = min(_TILE, count - start)
        for line in range(len(shifts)):
            tile[:] = 0
            for block in range(len(correlations)):
                begin = (start + shifts[line, block]) % count
                head = min(size, count - begin)
                _add(tile[:head], correlations[block, begin:])
                _add(tile[head:size], correlations[block])
            for index in range(size):
                if tile[index] > sums[line]:
                    sums[line], offsets[line] = tile[index], start + index
    return sums, offsets


@kernel
def _add(sums: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(sums)):
        sums[index] += values[index]
