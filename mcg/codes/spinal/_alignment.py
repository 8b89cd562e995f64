"""Frame synchronisation: placing soft decisions in the cycle, by known variates.

Footage may start anywhere, and may lose or repeat frames. So before anything is decoded, the pilots
must tell which position each frame shows. Oversampled frames first get a clock. Then a hidden
Markov model gives each frame a posterior over positions, which the decoder mixes by.

The model's state is the offset, a frame's position less its index. A lost frame raises it and a
repeated one lowers it. After a cut it may be anything, or the broadcast may be absent. One forward
pass over all 65,536 offsets shortlists a few, and the forward-backward or the Viterbi algorithm
weighs those. Throughout, `moves` holds the probability of each frame skip after each frame, shape
(frames, FRAME_SKIPS).
"""

import math
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._clock_recovery import find_clock, normal_scores
from mcg.codes.spinal._encoder import PERIOD, SpinalCode, is_sync_pilot

_UNIFORM_SHARE = 0.01  # Mixed into each density, so that no single step rules a variate out.
_SKIP_SCALES = (1 / 64, 1.0)  # Most footage skips far less than a watcher's training data.
_MIN_WEIGHT = 1e-3  # A position with less posterior probability is left out.

ABSENT = -1
"""The position of a frame that shows no broadcast."""

_MIN_CUT = 1e-6  # A cut is never ruled out, however sure the soft decisions are.
_MIN_ADVANCE = 1e-3  # Nor is the usual one step.
_REACH = 24  # The offsets on each side of a likely one that join the shortlist.
_MAX_SHORTLIST = 1024  # In offsets. It bounds the time and memory of the later passes.

FRAME_SKIPS = 5
"""The kinds of frame skip: the next frame is 0, 1, 2 or 3 steps on, or follows a cut."""

CUT = FRAME_SKIPS - 1
"""The frame skip that stands for a cut."""

_ONSET = 1e-4
"""The chance that an absent broadcast begins at a given frame."""

_POLL_FRAMES = 16  # The likeliest offset is noted once in so many frames.
_POLL_SHARE = 0.02  # It must have this share of the probability to be noted.


class SoftDecisions(NamedTuple):
    """What a receiver infers from consecutive frames: a distribution for each variate.

    Attributes:
        densities: Of each frame's variates, shape (frames, dimensions, bins), with a mean of one.
        skips: The probability of each frame skip after each frame, shape (frames, FRAME_SKIPS).
            None if no frame is lost or repeated.
        phases: Frames a nominal step. With more than one, the frames are evenly spaced instants at
            which a step may have begun, and the known variates decide at which of them steps did.
    """

    densities: np.ndarray
    skips: Floats | None
    phases: int = 1


class KnownVariates(NamedTuple):
    """A part of the cycle that the reader knows.

    Attributes:
        positions: Shape (known,).
        variates: The bytes there, shape (known, dimensions).
    """

    positions: Ints
    variates: np.ndarray


class BestModel(NamedTuple):
    """The model under which soft decisions best match some known variates.

    Attributes:
        model: Its frames are steps, once a clock is recovered.
        offsets: A shortlist of its likely states, shape (offsets,).
        evidence: Its log-likelihood ratio in bits, against plain play.
        cost: The bits that it takes to name this model among all that were tried.
    """

    model: "PositionModel"
    offsets: Ints
    evidence: float
    cost: float


class Alignment(NamedTuple):
    """A sparse posterior: `ratios[frames[i]]` is at `positions[i]` with probability `weights[i]`.

    Attributes:
        spacing: The distance between the pilots that were found.
        evidence: The sync pilots' log-likelihood ratio in bits, against plain play. Without a
            broadcast, each pilot spacing reaches b bits with a probability of about 2**-b at most.
        ratios: Each variate's density, shape (frames, dimensions, bins), with a mean of one.
        frames: Shape (entries,).
        positions: In the cycle, shape (entries,).
        weights: Shape (entries,).
    """

    spacing: int
    evidence: float
    ratios: np.ndarray
    frames: Ints
    positions: Ints
    weights: Floats

    def by_position(self) -> tuple[Ints, np.ndarray, Floats]:
        """Return the positions, their densities, and the probability that each was seen."""
        positions, rows = np.unique(self.positions, return_inverse=True)
        mixed = np.zeros((len(positions), *self.ratios.shape[1:]), np.float32)
        for start in range(0, len(rows), len(self.ratios)):
            part = slice(start, start + len(self.ratios))
            shares = self.weights[part, None, None] * self.ratios[self.frames[part]]
            np.add.at(mixed, rows[part], shares)
        # What no frame accounts for is uniform.
        mixed += np.maximum(1 - mixed.mean(axis=2, keepdims=True), 0)
        mixed /= mixed.mean(axis=2, keepdims=True)
        return positions, mixed, np.bincount(rows, self.weights).clip(max=1)


def best_model(decisions: SoftDecisions, known: KnownVariates) -> BestModel | None:
    """Return the best model of the frames, or None if no clock does better than chance."""
    densities, skips = decisions.densities, decisions.skips
    cost = 0.0
    if decisions.phases > 1:
        template = np.zeros((PERIOD, densities.shape[1]), np.float32)
        template[known.positions] = normal_scores(256)[known.variates]
        means = densities @ normal_scores(densities.shape[2]) / densities.shape[2]
        clock = find_clock(means, template, decisions.phases)
        if clock.evidence <= 0 or not len(clock.frames):
            return None
        densities, cost = densities[clock.frames], clock.cost
    ratios = ((1 - _UNIFORM_SHARE) * densities + _UNIFORM_SHARE).astype(np.float32)
    if skips is None:
        models = [PositionModel(ratios, np.eye(FRAME_SKIPS)[[1] * len(ratios)], 1.0)]
    else:
        models = [PositionModel(ratios, skips, scale) for scale in _SKIP_SCALES]
    sweeps = [(*model.sweep(known), model) for model in models]
    evidence, offsets, model = max(sweeps, key=lambda sweep: sweep[0])
    return BestModel(model, offsets, evidence, cost + math.log2(len(models)))


def align(code: SpinalCode, decisions: SoftDecisions) -> Alignment | None:
    """Return the best alignment by the sync pilots, or None if plain play is likelier."""
    trials = []
    for spacing in code.sizes_by_spacing:
        pilot_positions = np.flatnonzero(is_sync_pilot(np.arange(PERIOD), spacing))
        pilots = KnownVariates(pilot_positions, code.sync_pilots(spacing)[pilot_positions])
        found = best_model(decisions, pilots)
        if found:
            # The choice of a clock can make chance look like evidence, and a skip scale hardly can.
            evidence = found.evidence - (found.cost if decisions.phases > 1 else 0)
            trials.append((evidence, spacing, pilots, found))
    if not trials:
        return None
    evidence, spacing, pilots, found = max(trials, key=lambda trial: trial[0])
    if evidence <= 0:
        return None
    model = found.model
    positions, weights = model.posterior(pilots, found.offsets)
    likely = np.nonzero(weights > _MIN_WEIGHT)
    return Alignment(spacing, evidence, model.ratios, likely[0], positions[likely], weights[likely])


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
        evidence, leaders = _sweep_offsets(
            self.ratios, self._moves, known.positions, self._bins(known)
        )
        return evidence, _shortlist(leaders[leaders >= 0]).astype(np.int32)

    def posterior(self, known: KnownVariates, offsets: Ints) -> tuple[Ints, np.ndarray]:
        """Return each frame's positions and their probabilities, of shape (frames, offsets)."""
        positions = self._positions(offsets)
        return positions, _forward_backward(self._likelihoods(known, positions), self._moves)

    def likeliest_path(self, known: KnownVariates, offsets: Ints) -> Ints:
        """Return a position for each frame, or `ABSENT`."""
        positions = self._positions(offsets)
        states = _viterbi(np.log(self._likelihoods(known, positions)), self._moves)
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
             (_ONSET + leave) / PERIOD],
            1 - _ONSET - leave,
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


@kernel
def _sweep_offsets(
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
        begun = (_ONSET + moves[frame, CUT] / 2) * absent / whole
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


def _forward_backward(likelihoods: np.ndarray, moves: Floats) -> np.ndarray:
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
def _viterbi(scores: np.ndarray, moves: Floats) -> Ints:
    """Return each frame's column in `scores`, its log-likelihoods, or -1 for absence."""
    frames, count = scores.shape
    origins = np.empty((frames, count + 1), np.int16)  # The last state is absence.
    totals, spare = np.zeros(count + 1), np.zeros(count + 1)
    for state in range(count):
        totals[state] = scores[0, state] - np.log(PERIOD)
    for frame in range(1, frames):
        near, leave = np.log(moves[frame - 1]), moves[frame - 1, CUT] / 2
        leader = int(totals[:count].argmax())
        cut, begun = totals[leader] + np.log(leave), totals[count] + np.log(_ONSET + leave)
        stays = totals[count] + np.log(1 - _ONSET - leave)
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
