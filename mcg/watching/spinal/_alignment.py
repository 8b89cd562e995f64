"""Frame synchronisation: finding each frame's position in the cycle, from the sync pilots.

A hidden Markov model's state is the offset, a frame's position less its index. A lost frame raises
it and a repeated one lowers it. After a cut it may be anything, or the broadcast may be absent.
One sweep over all offsets shortlists a few, and a forward-backward pass weighs those.
"""

from typing import NamedTuple

import numpy as np

from mcg.portable import Floats, Ints, kernel
from mcg.watching.spinal._code import PERIOD, SIZES_BY_SPACING, SpinalCode, is_sync_pilot

FRAME_SKIPS = 5
"""The kinds of frame skip: the next frame is 0, 1, 2 or 3 steps on, or follows a cut."""

_CUT = FRAME_SKIPS - 1
_SKIP_SCALES = (1 / 64, 1.0)  # Most footage skips far less than a watcher's training data.
_MIN_CUT, _MIN_ADVANCE = 1e-6, 1e-3
_ONSET = 1e-4  # The chance that an absent broadcast begins at a given frame.
_POLL_FRAMES, _POLL_SHARE = 16, 0.02
_REACH, _MAX_SHORTLIST = 24, 1024
_MIN_WEIGHT = 1e-3


class Reading(NamedTuple):
    """What a watcher infers from consecutive frames.

    Attributes:
        densities: Of each frame's numbers, shape (frames, dimensions, bins), with a mean of one.
        skips: The probability of each frame skip after each frame, shape (frames, FRAME_SKIPS).
    """

    densities: np.ndarray
    skips: Floats


class Alignment(NamedTuple):
    """A sparse posterior: `frames[i]` is at `positions[i]` with probability `weights[i]`.

    `evidence` is the sync pilots' log-likelihood ratio in bits, against plain play.
    Without one, each hypothesis reaches b with a probability of about 2**-b at most.
    """

    spacing: int
    evidence: float
    frames: Ints
    positions: Ints
    weights: Floats


def align(code: SpinalCode, ratios: np.ndarray, skips: Floats) -> Alignment | None:
    """Return the best alignment of consecutive frames, or None if plain play is likelier."""
    trials = []
    for spacing in SIZES_BY_SPACING:
        places = np.flatnonzero(is_sync_pilot(np.arange(PERIOD), spacing))
        bins = code.sync_pilots(spacing, places) // np.uint8(256 // ratios.shape[2])
        for scale in _SKIP_SCALES:
            moves = _transitions(skips, scale)
            evidence, leaders = _sweep(ratios, moves, places, bins)
            trials.append((evidence, spacing, leaders, moves, places, bins))
    evidence, spacing, leaders, moves, places, bins = max(trials, key=lambda trial: trial[0])
    if evidence <= 0:
        return None
    offsets = _shortlist(leaders[leaders >= 0]).astype(np.int32)
    positions = (np.arange(len(ratios), dtype=np.int32)[:, None] + offsets) % PERIOD
    pilot_at = np.full(PERIOD, -1, np.int32)
    pilot_at[places] = np.arange(len(places))
    frames, states = np.nonzero(pilot_at[positions] >= 0)
    expected = bins[pilot_at[positions[frames, states]]]
    likelihoods = np.ones(positions.shape, np.float32)
    seen = ratios[frames[:, None], np.arange(ratios.shape[1]), expected]
    likelihoods[frames, states] = seen.prod(axis=1, dtype=np.float64).clip(1e-12, 1e12)
    weights = _posterior(likelihoods, moves)
    frames, states = np.nonzero(weights > _MIN_WEIGHT)
    return Alignment(spacing, evidence, frames, positions[frames, states], weights[frames, states])


def _transitions(skips: Floats, scale: float) -> Floats:
    moves = skips * scale
    moves[:, 1] = np.maximum(skips[:, 1], _MIN_ADVANCE)
    moves[:, _CUT] = np.maximum(moves[:, _CUT], _MIN_CUT)
    return moves / moves.sum(axis=1, keepdims=True)


def _shortlist(leaders: Ints) -> Ints:
    """Return the offsets near the leaders, in runs of neighbours."""
    offsets, votes = np.unique(leaders, return_counts=True)
    near = np.zeros(PERIOD, bool)
    for offset in offsets[np.argsort(-votes)]:
        if near.sum() < _MAX_SHORTLIST:
            near[np.arange(offset - _REACH, offset + _REACH + 1) % PERIOD] = True
    first = near.argmin()  # No run is split where the cycle closes.
    return (np.flatnonzero(np.roll(near, -first)) + first) % PERIOD


@kernel
def _sweep(ratios: np.ndarray, moves: Floats, places: Ints, bins: np.ndarray) -> tuple[float, Ints]:
    """Run the forward pass. Return the evidence, and at some frames the best offset, else -1."""
    # Two cells before the offsets and one after them close the cycle.
    belief, spare = np.full(PERIOD + 3, 0.5 / PERIOD, np.float32), np.zeros(PERIOD + 3, np.float32)
    absent, evidence, back = 0.5, 0.0, np.float32(0)
    leaders = np.full(len(ratios), -1)
    for frame in range(len(ratios)):
        present = 1.0 - absent
        for pilot in range(len(places)):
            cell, likelihood = ((places[pilot] - frame) & (PERIOD - 1)) + 2, 1.0
            for dimension in range(ratios.shape[1]):
                likelihood *= ratios[frame, dimension, bins[pilot, dimension]]
            likelihood = min(max(likelihood, 1e-12), 1e12)
            # A repeated frame shows the same pilot again, which must not count twice.
            fresh = max(belief[cell] - back * spare[cell + 1], 0.0)
            present += fresh * (likelihood - 1.0)
            belief[cell] += fresh * (likelihood - 1.0)
        if frame % _POLL_FRAMES == 0 or frame == len(ratios) - 1 or present < 1e-2:
            present, leader = 0.0, 0  # The running sum drifts, so it is taken afresh.
            for offset in range(PERIOD):
                present += belief[offset + 2]
                leader = offset if belief[offset + 2] > belief[leader + 2] else leader
            if belief[leader + 2] > _POLL_SHARE * present or frame == len(ratios) - 1:
                leaders[frame] = leader
        whole = present + absent
        evidence += np.log2(whole)
        cut = moves[frame, _CUT] * present / whole
        begun = (_ONSET + moves[frame, _CUT] / 2) * absent / whole
        absent = absent / whole - begun + cut / 2
        anywhere = np.float32((cut / 2 + begun) / PERIOD)
        # Scalars, since slices take seconds to compile.
        back, stay = np.float32(moves[frame, 0] / whole), np.float32(moves[frame, 1] / whole)
        one, two = np.float32(moves[frame, 2] / whole), np.float32(moves[frame, 3] / whole)
        belief[0], belief[1], belief[-1] = belief[PERIOD], belief[PERIOD + 1], belief[2]
        for offset in range(PERIOD):
            near = back * belief[offset + 3] + stay * belief[offset + 2]
            spare[offset + 2] = near + one * belief[offset + 1] + two * belief[offset] + anywhere
        belief, spare = spare, belief
    return evidence, leaders


def _posterior(likelihoods: np.ndarray, moves: Floats) -> np.ndarray:
    """Return each shortlisted offset's probability at each frame, shape (frames, offsets)."""
    count = likelihoods.shape[1]
    weights = np.empty((len(moves), count + 1), np.float32)  # The last state is absence.
    belief = np.append(np.full(count, 1 / count), 1.0)
    for frame, move in enumerate(moves):
        belief[:-1] *= likelihoods[frame]
        weights[frame] = belief = belief / belief.sum()
        belief = _step(belief, move, 1)
    future = np.ones(count + 1)
    for frame in range(len(moves) - 2, -1, -1):
        future[:-1] *= likelihoods[frame + 1]
        future = _step(future / future.max(), moves[frame], -1)
        joint = weights[frame] * future
        weights[frame] = joint / joint.sum()
    return weights[:, :-1]


def _step(masses: Floats, move: Floats, direction: int) -> Floats:
    """Apply one frame's transitions, forward or backward in time. A cut leads to any state."""
    near = np.convolve(masses[:-1][::direction], move[:_CUT])[1:-2][::direction]
    return np.append(near, masses[-1] * (1 - move[_CUT])) + move[_CUT] * masses.mean()
