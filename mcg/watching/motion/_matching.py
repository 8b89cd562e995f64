"""Finding which row of its signal each moment of a recording shows.

A first match anywhere gives a linear filter from motion to signal. With it, each window of each
recording gets a clock of its own, which follows drift, pauses and restarts. All recordings share
the filter, so an action has the same delay in each.
"""

import math
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints
from mcg.codes.spinal import find_clock
from mcg.watching.motion._innovations import first_match, innovations_of, lagged, ridge
from mcg.watching.motion._motion_features import PHASES

_WINDOWS = (512, 1024, 2048, 4096, 8192)  # In steps. A faint signal shows only in a long one.
_LAGS = range(-1, 4)  # The steps around an action from which the filter estimates it.
_NEAR = 32  # A window's clock is first looked for within so many steps of the last one's.
_MATCH_BITS = 8.0  # The evidence with which a window counts as matched.
_MIN_SHARE = 0.5  # Of a recording, or of its signal if that is shorter, that must match.
_PILOT_SPACING = 4  # Signals of other messages under one key agree at every fourth or eighth row.


class Recording(NamedTuple):
    """A log, and the signal that the robot played in it.

    Attributes:
        values: Standardised features, shape (frames, 2, 3, channels).
        seen: Whether all of each frame was seen, shape (frames,).
        signal: Shape (steps, dimensions).
    """

    values: np.ndarray
    seen: np.ndarray
    signal: Floats


class Match(NamedTuple):
    """How a recording follows its signal.

    Attributes:
        frames: Where steps begin, in order, shape (steps,). Those of windows that did not match are
            left out.
        rows: The signal's row at each, shape (steps,).
        offset: The signal's row at the log's start. It is negative if the log starts earlier.
        rate: The controller's, by the log's clock, as a multiple of the nominal rate.
    """

    frames: Ints
    rows: Ints
    offset: float
    rate: float


def match_signals(recordings: list[Recording]) -> list[Match | None]:
    """Return each recording's match, or None if less than half of it follows its signal."""
    series = innovations_of([each.values for each in recordings])
    for each, recording in zip(series, recordings, strict=True):
        each[~recording.seen] = 0
    attempts = (
        (index, window, first_match(series[index], each.signal, window))
        for window in _WINDOWS
        for index, each in enumerate(recordings)
        if window == _WINDOWS[0] or len(each.seen) > 0.6 * window * PHASES
    )
    first = next((attempt for attempt in attempts if attempt[2]), None)
    if not first:
        return [None] * len(recordings)
    index, window, found = first
    matches: dict[int, Match | None] = {index: found and Match(*found, 0.0, 1.0)}
    for indices in ([index], range(len(recordings)), range(len(recordings))):
        pairs = [
            (lagged(series[index], match.frames, _LAGS), recordings[index].signal[match.rows])
            for index, match in matches.items()
            if match
        ]
        if pairs:
            weights = ridge(*map(np.vstack, zip(*pairs, strict=True)))
            matches = {x: _track(series[x], recordings[x].signal, weights, window) for x in indices}
    valid = {
        index: match
        for index, match in matches.items()
        if match and _is_valid_match(series[index], recordings[index], match)
    }
    return [valid.get(index) for index in range(len(recordings))]


def _track(series: np.ndarray, signal: Floats, weights: Floats, window: int) -> Match | None:
    """Match each window of a recording. The signal may have been played in a loop."""
    runs: list[list[tuple[Ints, Ints]]] = []  # Of windows whose rows follow on, without wrapping.
    expected = None
    for frames in np.array_split(np.arange(len(series)), math.ceil(len(series) / PHASES / window)):
        estimates, clock = lagged(series, frames, _LAGS) @ weights, None
        if expected is not None:
            near = expected + np.arange(-_NEAR, len(frames) // PHASES + 2 * _NEAR)
            clock = find_clock(estimates, signal[near % len(signal)], PHASES)
            first = near[0] + clock.first
        if not clock or clock.evidence < _MATCH_BITS:
            clock = find_clock(estimates, signal, PHASES)
            first = clock.first
            runs.append([])
        expected = first + len(clock.frames) if clock.evidence >= _MATCH_BITS else None
        if expected is not None:
            runs[-1].append((frames[clock.frames], np.arange(first, expected)))
    joined = [_trimmed(np.hstack(run), series, signal, weights) for run in runs if run]
    if not joined:
        return None
    longest = max(joined, key=np.size)
    rate = PHASES * np.polyfit(longest[0], longest[1], 1)[0]
    frames, rows = np.hstack(joined)
    # A run that starts a little too early seems to be at the loop's end.
    first_row = (rows[0] + window / 2) % len(signal) - window / 2
    offset = first_row - frames[0] * rate / PHASES
    return Match(frames, rows % len(signal), float(offset), float(rate))


def _trimmed(run: Ints, series: np.ndarray, signal: Floats, weights: Floats) -> Ints:
    """Cut a run's frames and rows, shape (2, steps), to where the signal was really played."""
    scores = (lagged(series, run[0], _LAGS) @ weights * signal[run[1] % len(signal)]).sum(axis=1)
    totals = np.append(0, (scores - scores.mean() / 2).cumsum())
    stop = (totals - np.minimum.accumulate(totals)).argmax()
    return run[:, totals[: stop + 1].argmin() : stop]


def _is_valid_match(series: np.ndarray, recording: Recording, match: Match) -> bool:
    """Say whether a match covers enough, and rests on more than the pilots."""
    seen = recording.seen[match.frames]
    if seen.sum() < _MIN_SHARE * min(recording.seen.sum() / PHASES, len(recording.signal)):
        return False
    energies = []
    for residue in range(_PILOT_SPACING):
        chosen = seen & (match.rows % _PILOT_SPACING == residue)
        basis, _ = np.linalg.qr(lagged(series, match.frames[chosen], _LAGS))
        products = basis.T @ recording.signal[match.rows[chosen]]
        # Subtract the expectation under the null hypothesis.
        energies.append(np.square(products).sum() - products.size)
    return bool(sum(energies) > 1.75 * max(*energies, 0))
