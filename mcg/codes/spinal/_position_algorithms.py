"""The forward, forward-backward and Viterbi algorithms for the hidden Markov model of positions.

The model has 65,536 offsets, but a frame skip leads only to a neighbour, and a cut to anywhere. So
a step costs time in proportion to the offsets, and not to their square. In each function, `moves`
holds the probability of each frame skip after each frame, shape (frames, FRAME_SKIPS).
"""

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._encoder import PERIOD

FRAME_SKIPS = 5
"""The kinds of frame skip: the next frame is 0, 1, 2 or 3 steps on, or follows a cut."""

CUT = FRAME_SKIPS - 1
"""The frame skip that stands for a cut."""

ONSET = 1e-4
"""The chance that an absent broadcast begins at a given frame."""

_POLL_FRAMES = 16  # The likeliest offset is noted once in so many frames.
_POLL_SHARE = 0.02  # It must have this share of the probability to be noted.


@kernel
def sweep_offsets(
    ratios: np.ndarray, moves: Floats, positions: Ints, bins: np.ndarray
) -> tuple[float, Ints]:
    """Run the forward pass. Return the evidence, and at some frames the best offset, else -1.

    `ratios` has shape (frames, dimensions, bins). The known variates are at `positions`, shape
    (known,), and fall in `bins`, shape (known, dimensions).
    """
    # Two cells before the offsets and one after them close the cycle.
    belief, spare = np.full(PERIOD + 3, 0.5 / PERIOD, np.float32), np.zeros(PERIOD + 3, np.float32)
    absent, evidence, back = 0.5, 0.0, np.float32(0)
    leaders = np.full(len(ratios), -1)
    for frame in range(len(ratios)):
        present = 1.0 - absent
        for row in range(len(positions)):
            # Unsigned indices and single precision save a third of the time.
            cell, likelihood = (
                np.uint64(((positions[row] - frame) & (PERIOD - 1)) + 2),
                np.float32(1),
            )
            for dimension in range(ratios.shape[1]):
                likelihood *= ratios[frame, dimension, bins[row, dimension]]
            likelihood = min(max(likelihood, np.float32(1e-12)), np.float32(1e12))
            # A repeated frame shows the same variate again, which must not count twice.
            repeated = min(back * spare[cell + np.uint64(1)], belief[cell])
            updated = repeated + (belief[cell] - repeated) * likelihood
            present += updated - belief[cell]
            belief[cell] = updated
        if frame % _POLL_FRAMES == 0 or frame == len(ratios) - 1 or present < 1e-2:
            present, leader = 0.0, 0  # The running sum drifts, so it is taken afresh.
            for offset in range(PERIOD):
                present += belief[offset + 2]
                leader = offset if belief[offset + 2] > belief[leader + 2] else leader
            if belief[leader + 2] > _POLL_SHARE * present or frame == len(ratios) - 1:
                leaders[frame] = leader
        whole = present + absent
        evidence += np.log2(whole)
        cut = moves[frame, CUT] * present / whole
        begun = (ONSET + moves[frame, CUT] / 2) * absent / whole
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


def forward_backward(likelihoods: np.ndarray, moves: Floats) -> np.ndarray:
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
    near = np.convolve(masses[:-1][::direction], move[:CUT])[1:-2][::direction]
    return np.append(near, masses[-1] * (1 - move[CUT])) + move[CUT] * masses.mean()


@kernel
def viterbi(scores: np.ndarray, moves: Floats) -> Ints:
    """Return each frame's column in `scores`, its log-likelihoods, or -1 for absence."""
    frames, count = scores.shape
    origins = np.empty((frames, count + 1), np.int16)  # The last state is absence.
    totals, spare = np.zeros(count + 1), np.zeros(count + 1)
    for state in range(count):
        totals[state] = scores[0, state] - np.log(PERIOD)
    for frame in range(1, frames):
        near, leave = np.log(moves[frame - 1]), moves[frame - 1, CUT] / 2
        leader = int(totals[:count].argmax())
        cut, begun = totals[leader] + np.log(leave), totals[count] + np.log(ONSET + leave)
        stays = totals[count] + np.log(1 - ONSET - leave)
        spare[count], origins[frame, count] = max(cut, stays), leader if cut > stays else count
        jump = max(cut, begun) - np.log(PERIOD)
        for state in range(count):
            best, origin = jump + scores[frame, state], leader if cut > begun else count
            for advance in range(max(state + 2 - count, 0), min(state + 2, CUT)):
                before = state + 1 - advance
                total = totals[before] + near[advance] + (scores[frame, state] if advance else 0)
                if total > best:
                    best, origin = total, before
            spare[state], origins[frame, state] = best, origin
        totals, spare = spare, totals
    states, state = np.empty(frames, np.int64), int(totals.argmax())
    for frame in range(frames - 1, -1, -1):
        states[frame], state = state if state < count else -1, origins[frame, state]
    return states
