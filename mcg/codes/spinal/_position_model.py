"""A hidden Markov model of each frame's position in the cycle, given some of the cycle's variates.

The state is the offset, a frame's position less its index. A lost frame raises it and a repeated
one lowers it. After a cut it may be anything, or the broadcast may be absent. One sweep over all
offsets shortlists a few, and the forward-backward or the Viterbi algorithm weighs those.
"""

from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints
from mcg.codes.spinal._encoder import PERIOD
from mcg.codes.spinal._position_algorithms import (
    CUT,
    ONSET,
    forward_backward,
    sweep_offsets,
    viterbi,
)

ABSENT = -1
"""The position of a frame that shows no broadcast."""

_MIN_CUT = 1e-6  # A cut is never ruled out, however sure the soft decisions are.
_MIN_ADVANCE = 1e-3  # Nor is the usual one step.
_REACH = 24  # The offsets on each side of a likely one that join the shortlist.
_MAX_SHORTLIST = 1024  # In offsets. It bounds the time and memory of the later passes.


class KnownVariates(NamedTuple):
    """A part of the cycle that the reader knows.

    Attributes:
        positions: Shape (known,).
        variates: The bytes there, shape (known, dimensions).
    """

    positions: Ints
    variates: np.ndarray


class PositionModel:
    """The model of one run of frames.

    Args:
        ratios: Each variate's density, shape (frames, dimensions, bins), with a mean of one.
        skips: The probability of each frame skip after each frame, shape (frames, FRAME_SKIPS).
        skip_scale: Multiplies the odds of every skip but the usual one step.
    """

    def __init__(self, ratios: np.ndarray, skips: Floats, skip_scale: float) -> None:
        moves = skips * skip_scale
        moves[:, 1] = np.maximum(skips[:, 1], _MIN_ADVANCE)
        moves[:, CUT] = np.maximum(moves[:, CUT], _MIN_CUT)
        self.ratios, self._moves = ratios, moves / moves.sum(axis=1, keepdims=True)

    def sweep(self, known: KnownVariates) -> tuple[float, Ints]:
        """Return the log2 likelihood ratio against plain play, and a shortlist of offsets."""
        evidence, leaders = sweep_offsets(
            self.ratios, self._moves, known.positions, self._bins(known)
        )
        return evidence, _shortlist(leaders[leaders >= 0]).astype(np.int32)

    def posterior(self, known: KnownVariates, offsets: Ints) -> tuple[Ints, np.ndarray]:
        """Return each frame's positions and their probabilities, of shape (frames, offsets)."""
        positions = self._positions(offsets)
        return positions, forward_backward(self._likelihoods(known, positions), self._moves)

    def likeliest_path(self, known: KnownVariates, offsets: Ints) -> Ints:
        """Return a position for each frame, or `ABSENT`."""
        positions = self._positions(offsets)
        states = viterbi(np.log(self._likelihoods(known, positions)), self._moves)
        return np.where(states < 0, ABSENT, positions[np.arange(len(states)), states])

    def path_bits(self, known: KnownVariates, path: Ints) -> float:
        """Return log2 of one path's term in the likelihood ratio that `sweep` sums over all."""
        present, advance = path != ABSENT, np.diff(path) % PERIOD
        moves, was, now = self._moves[:-1], present[:-1], present[1:]
        leave = moves[:, CUT] / 2
        near = was & now & (advance < CUT)
        chances = np.select(
            [near, was & now, was, now],
            [moves[np.arange(len(moves)), advance % CUT], leave / PERIOD, leave,
             (ONSET + leave) / PERIOD],
            1 - ONSET - leave,
        )  # fmt: skip
        counted = present & np.append(True, ~near | (advance > 0))
        likelihoods = self._likelihoods(known, path[:, None])[counted]
        terms = [0.5 / PERIOD if present[0] else 0.5], chances, likelihoods.ravel()
        return float(np.log2(np.concatenate(terms).clip(1e-300)).sum())

    def _positions(self, offsets: Ints) -> Ints:
        return (np.arange(len(self.ratios), dtype=np.int32)[:, None] + offsets) % PERIOD

    def _bins(self, known: KnownVariates) -> np.ndarray:
        return known.variates // np.uint8(256 // self.ratios.shape[2])

    def _likelihoods(self, known: KnownVariates, positions: Ints) -> np.ndarray:
        """Return the likelihood ratio of each frame at `positions`, of shape (frames, any)."""
        row_at = np.full(PERIOD, -1, np.int32)
        row_at[known.positions] = np.arange(len(known.positions))
        bins, likelihoods = self._bins(known), np.ones(positions.shape, np.float32)
        for column, rows in zip(likelihoods.T, row_at[positions].T, strict=True):
            frames = np.flatnonzero(rows >= 0)
            seen = self.ratios[frames[:, None], np.arange(bins.shape[1]), bins[rows[frames]]]
            column[frames] = seen.prod(axis=1, dtype=np.float64).clip(1e-12, 1e12)
        return likelihoods


def _shortlist(leaders: Ints) -> Ints:
    """Return the offsets near the leaders, in runs of neighbours."""
    offsets, votes = np.unique(leaders, return_counts=True)
    near = np.zeros(PERIOD, bool)
    for offset in offsets[np.argsort(-votes)]:
        if near.sum() < _MAX_SHORTLIST:
            near[np.arange(offset - _REACH, offset + _REACH + 1) % PERIOD] = True
    first = near.argmin()  # No run is split where the cycle closes.
    return (np.flatnonzero(np.roll(near, -first)) + first) % PERIOD
