"""The searched part of a nonce: drawing it, and finding it in footage.

A reader has to try the sync pilots of each value at each place in the cycle, which is too many for
the model that aligns footage. So they are first compared with it by a local alignment (Smith and
Waterman, 1981), in 16-bit integers and a group of pilots at a time. Its gaps are lost or repeated
frames, or a clock's drift. This only shortlists values, so no bound on an error rests on it.
"""

import math
import secrets
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._alignment import SoftDecisions
from mcg.codes.spinal._clock_recovery import MAX_DRIFT, MAX_RATE_ERROR
from mcg.codes.spinal._encoder import (
    CARRIED_BYTES,
    NONCE_SPACING,
    PERIOD,
    PILOT_GROUP,
    SEARCHED_BITS,
    Nonce,
    SpinalCode,
)

_GROUP_STEPS = NONCE_SPACING * PILOT_GROUP
_BINS = 16  # Finer densities hold hardly more evidence, and would not stay in the cache.
_MAX_DIMENSIONS = 32  # The clearest so many are scored, which keeps a group's sum within 16 bits.
_TICKS_A_BIT = 30  # Scores are whole ticks, and one variate's fits in a byte.
_FLOOR_BITS = 4  # The most that one variate counts against, as a gap may misplace it.
_MAX_TICKS = 16_000  # A path's score stops here, which is far beyond chance.
_LANES = 64  # Rows are padded to a multiple of this, so that no loop has a scalar remainder.
_SKIP_SCALE = 1 / 8  # Most footage skips less than a watcher's training data.
_PHASES = 2  # Oversampled footage is searched at so many frames a step.
_DRIFT_STEPS = 3  # Between the clocks that are tried. Gaps take up the rest.
_LEAD_BITS = 450  # The readable bits at the start of a long segment, which are searched first.
_SURE_BITS = 3  # Chance seldom exceeds the log2 of the number of cells by this.
_SHORTLIST = 3  # If no value is sure, so many of the best are given.

_undrawn: list[int] = []
_drawing = threading.Lock()


def draw_nonce() -> Nonce:
    """Draw a nonce from the operating system.

    One process uses every searched part before it repeats one, so a batch shares no pilots.
    """
    with _drawing:
        _undrawn[:] = _undrawn or range(2**SEARCHED_BITS)
        searched = _undrawn.pop(secrets.randbelow(len(_undrawn)))
    return Nonce(searched, secrets.token_bytes(CARRIED_BYTES))


class NonceSearch:
    """Looks for the codes of format 2 under one secret, in one piece of footage."""

    def __init__(self, secret: bytes, dimensions: int) -> None:
        self._codes = [SpinalCode(secret, dimensions, each) for each in range(2**SEARCHED_BITS)]
        self._owed = 0  # The frames that were searched at other rates, less those at the nominal.

    def codes(self, decisions: SoftDecisions) -> Iterator[SpinalCode]:
        """Yield the codes whose pilots may be in the frames. It ends with one that is sure."""
        for trial in self._trials(decisions):
            profile, scores = _Profile.of(trial), []
            cells = len(self._codes) * PERIOD // _GROUP_STEPS * len(trial.densities)
            for code in self._codes:
                pilots = code.sync_pilots(NONCE_SPACING).reshape(-1, _GROUP_STEPS, code.dimensions)
                scores.append(_best_path(pilots, *profile) / _TICKS_A_BIT)
                if scores[-1] > math.log2(cells) + _SURE_BITS:
                    self._codes.insert(0, self._codes.pop(len(scores) - 1))  # It may well go on.
                    yield code
                    return
            yield from [self._codes[index] for index in np.argsort(scores)[::-1][:_SHORTLIST]]

    def _trials(self, decisions: SoftDecisions) -> Iterator[SoftDecisions]:
        """Yield ways to lay the frames on steps, the cheap and likely ones first."""
        densities, skips, phases = decisions
        if len(densities) < _GROUP_STEPS * phases:
            return
        if phases == 1:
            lead = int(_readable_bits(densities).sum(axis=1).cumsum().searchsorted(_LEAD_BITS))
            if 2 * lead < len(densities):
                yield SoftDecisions(
                    densities[: lead + 1], None if skips is None else skips[: lead + 1]
                )
            yield decisions
            return
        steps = len(densities) / phases
        most = round(min(MAX_DRIFT, MAX_RATE_ERROR * steps) / _DRIFT_STEPS)
        # A clock's error is the same throughout, so trying other rates takes only half of the time.
        tries_others, self._owed = self._owed <= 0, self._owed - len(densities)
        for drift in sorted(range(-most, most + 1), key=abs) if tries_others else [0]:
            self._owed += len(densities) * bool(drift)
            count = round(_PHASES * (steps + _DRIFT_STEPS * drift))
            frames = np.linspace(0, len(densities) - 1, count).round().astype(int)
            # About one frame is still lost, and one repeated.
            slips = np.tile([1 / _SKIP_SCALE, count, 1 / _SKIP_SCALE, 0, 0], (count, 1))
            yield SoftDecisions(densities[frames], slips, _PHASES)


class _Profile(NamedTuple):
    """Footage as the local alignment reads it. Scores are log-likelihood ratios, in ticks.

    Attributes:
        scores: Of a variate in each bin at each frame, shape (dimensions, _BINS, frames).
        dimensions: Which of the code's those are.
        gaps: Of a group's starting at each frame, if since the last group a frame was repeated,
            none was skipped, one was lost or two were: shape (4, frames).
        phases: Frames a step.
    """

    scores: np.ndarray
    dimensions: Ints
    gaps: np.ndarray
    phases: int

    @classmethod
    def of(cls, decisions: SoftDecisions) -> "_Profile":
        densities, skips, phases = decisions
        frames, group = len(densities), _GROUP_STEPS * phases
        dimensions = np.argsort(-_readable_bits(densities).sum(axis=0))[:_MAX_DIMENSIONS].copy()
        fine = densities[:, dimensions].repeat(max(_BINS // densities.shape[2], 1), axis=2)
        ratios = fine.reshape(frames, len(dimensions), _BINS, -1).mean(axis=3)
        floor = 2.0**-_FLOOR_BITS
        width = _LANES * math.ceil(frames / _LANES)
        scores = np.log2((1 - floor) * ratios + floor).transpose(1, 2, 0)
        scores = np.pad(scores, [(0, 0), (0, 0), (0, width + group - frames)])
        odds = np.zeros((4, width))
        if skips is not None:
            by_frame = _SKIP_SCALE * skips[:, :4] / np.maximum(skips[:, 1:2], 1e-3)
            # A gap belongs to the group whose middle comes next.
            odds[:, :frames] = ndimage.convolve1d(by_frame.T, np.ones(group), mode="constant")
        odds[1] = 1
        gaps = np.log2(np.maximum(odds / odds.sum(axis=0), 1e-9))
        return cls(_ticks(scores, np.int8), dimensions, _ticks(gaps, np.int16), phases)


def _readable_bits(densities: np.ndarray) -> Floats:
    """Return the information in each density, shape (frames, dimensions)."""
    return special.xlogy(densities, densities).mean(axis=2) / math.log(2)


def _ticks(bits: Floats, kind: type) -> np.ndarray:
    return np.ascontiguousarray(np.rint(bits * _TICKS_A_BIT), kind)


@kernel
def _best_path(
    pilots: np.ndarray, scores: np.ndarray, dimensions: Ints, gaps: np.ndarray, phases: int
) -> int:
    """Return the best score of any run of consecutive groups, at any frames.

    `pilots` has shape (groups, _GROUP_STEPS, dimensions). A path's state is the frame at which its
    latest group starts, so each pilot adds one row of `scores` to all paths at once. Unsigned
    indices and 16-bit sums let the loops over frames be vectorised.
    """
    short, index = np.int16, np.uint64
    width, starts = index(gaps.shape[1]), np.zeros(PILOT_GROUP - 1, index)
    margin = index(_GROUP_STEPS * phases + 1)  # A path may also start before the footage.
    before, after = np.zeros(margin + width, short), np.zeros(margin + width, short)
    sums, best, flat = np.zeros(width, short), short(0), scores.ravel()
    for group in range(len(pilots)):
        for row in range(len(dimensions)):
            for pilot in range(len(starts)):
                steps = NONCE_SPACING * (pilot + 1)
                level = pilots[group, steps, dimensions[row]] // (256 // _BINS)
                starts[pilot] = (row * _BINS + level) * scores.shape[2] + steps * phases
            first, second, third = starts[0], starts[1], starts[2]
            for frame in range(width):
                sums[frame] += flat[first + frame] + flat[second + frame] + flat[third + frame]
        for frame in range(width):
            repeated = short(before[frame] + gaps[0, frame])
            steady = short(before[frame + index(1)] + gaps[1, frame])
            lost = short(before[frame + index(2)] + gaps[2, frame])
            two_lost = short(before[frame + index(3)] + gaps[3, frame])
            total = short(max(max(repeated, steady), max(lost, two_lost)) + sums[frame])
            total = min(max(total, short(0)), short(_MAX_TICKS))
            after[margin + frame], best, sums[frame] = total, max(best, total), 0
        before, after = after, before
    return int(best)
