"""Finding which row of its signal each moment of a recording shows.

The first match comes from prewhitening, as in Box and Jenkins's identification of a transfer
function. The residuals of an autoregression are nearly white, and so is the signal. So their
cross-correlation has a known distribution under the null hypothesis, and a peak shows where the log
lies in the signal.

That match gives a linear filter from motion to signal. With it, each window of each recording gets
a clock of its own, which follows drift, pauses and restarts. All recordings share the filter, so an
action has the same delay in each.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from mcg._portable import Floats, Ints
from mcg.codes.spinal import MAX_DRIFT, MAX_RATE_ERROR, find_clock
from mcg.watching.motion._features import PHASES

_WINDOWS = (512, 1024, 2048, 4096, 8192)  # In steps. A faint signal shows only in a long one.
_LAGS = range(-1, 4)  # The steps around an action from which the filter estimates it.
_NEAR = 32  # A window's clock is first looked for within so many steps of the last one's.
_MATCH_BITS = 8.0  # The evidence with which a window counts as matched.
_MIN_SHARE = 0.5  # Of a recording, or of its signal if that is shorter, that must match.
_PILOT_SPACING = 4  # Signals of other messages under one key agree at every fourth or eighth row.

_ORDER = 6  # Of the autoregression, in steps.
_MAX_CHANNELS = 24  # So many principal components of the residuals are kept.
_MAX_FITTED = 20_000  # The frames that the autoregression is fitted to.
_RESIDUAL_LIMIT = 4.0  # In standard deviations. A glitch must not drown the rest.
_FALSE_ALARM = 1e-9  # The chance that a search finds a match where there is none.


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
    series = _innovations_of([each.values for each in recordings])
    for each, recording in zip(series, recordings, strict=True):
        each[~recording.seen] = 0
    attempts = (
        (index, window, _first_match(series[index], each.signal, window))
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
            (_lagged(series[index], match.frames, _LAGS), recordings[index].signal[match.rows])
            for index, match in matches.items()
            if match
        ]
        if pairs:
            weights = _ridge(*map(np.vstack, zip(*pairs, strict=True)))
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
        estimates, clock = _lagged(series, frames, _LAGS) @ weights, None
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
    scores = (_lagged(series, run[0], _LAGS) @ weights * signal[run[1] % len(signal)]).sum(axis=1)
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
        basis, _ = np.linalg.qr(_lagged(series, match.frames[chosen], _LAGS))
        products = basis.T @ recording.signal[match.rows[chosen]]
        # Subtract the expectation under the null hypothesis.
        energies.append(np.square(products).sum() - products.size)
    return bool(sum(energies) > 1.75 * max(*energies, 0))


def _innovations_of(recordings: list[np.ndarray]) -> list[np.ndarray]:
    """Turn each recording's standardised features into white series, shape (frames, channels).

    A gait is periodic, and far larger than the signal's effect. One autoregression, which all the
    recordings share, takes it out.
    """
    velocities = [values[:, :, 0].sum(axis=1) for values in recordings]
    joined = np.vstack(velocities)
    frames = np.arange(0, len(joined), len(joined) // _MAX_FITTED + 1)
    past = _lagged(joined, frames, range(-_ORDER, 0))
    weights = _ridge(past, joined[frames]).astype(np.float32)
    errors = joined[frames] - past @ weights
    stds = np.maximum(errors.std(axis=0), 1e-6)
    powers, axes = np.linalg.eigh(np.atleast_2d(np.cov((errors / stds).T)))
    powers, axes = powers[-_MAX_CHANNELS:], axes[:, -_MAX_CHANNELS:]
    whitening = (axes / np.sqrt(np.maximum(powers, 1e-3)) / stds[:, None]).astype(np.float32)
    series = []
    for each in velocities:
        errors = each.copy()
        for lag, part in zip(range(_ORDER, 0, -1), np.split(weights, _ORDER), strict=True):
            errors[lag * PHASES :] -= each[: -lag * PHASES] @ part
        series.append((errors @ whitening).clip(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT))
    return series


def _lagged(series: np.ndarray, frames: Ints, lags: range) -> np.ndarray:
    """Return a series at some steps from each frame, shape (frames, lags * channels)."""
    indices = (frames[:, None] + np.array(lags) * PHASES).clip(0, len(series) - 1)
    return series[indices].reshape(len(frames), -1)


def _ridge(inputs: np.ndarray, targets: np.ndarray) -> Floats:
    """Return the weights of a least-squares fit, for inputs of about unit size."""
    inputs = inputs.astype(np.float64)
    return np.linalg.solve(inputs.T @ inputs + np.eye(inputs.shape[1]), inputs.T @ targets)


def _first_match(series: np.ndarray, signal: Floats, steps: int) -> tuple[Ints, Ints] | None:
    """Find the middle `steps` steps of a series in a signal. Return their frames and their rows.

    Nothing is known yet of how the signal moves the robot. So each channel is correlated with each
    dimension, at every lag and some clock rates. By chance, the sum of squares is chi-squared.
    """
    steps = min(steps, int(len(series) / PHASES * (1 - MAX_RATE_ERROR)) - 1)
    if steps <= 2 * series.shape[1]:
        return None
    size = fft.next_fast_len(len(signal) + steps + 1, real=True)
    looped = signal[np.arange(size) % len(signal)].astype(np.float32)
    spectra, best = fft.rfft(looped.T), []
    most = int(min(MAX_DRIFT, MAX_RATE_ERROR * steps) / 2)
    for drift in 2 * np.arange(-most, most + 1):
        centred = (np.arange(steps) - steps / 2) * PHASES * (1 + drift / steps) + len(series) / 2
        for phase in (0, PHASES // 2):
            frames = (centred + phase).astype(int).clip(0, len(series) - 1)
            basis, _ = np.linalg.qr(series[frames] - series[frames].mean(axis=0))
            energy = np.zeros(size)
            for channel in fft.rfft(basis.T, size).conj():
                energy += np.square(fft.irfft(channel * spectra, size)).sum(axis=0)
            # An action shows over more than one step.
            energy = energy[: len(signal)] + energy[1 : len(signal) + 1]
            best.append((energy.max(), energy.argmax() + 1, frames))
    energy, start, frames = max(best, key=lambda trial: trial[0])
    freedom = 2 * series.shape[1] * signal.shape[1]
    if energy < special.chdtri(freedom, _FALSE_ALARM / len(best) / len(signal)):
        return None
    return frames, (start + np.arange(steps)) % len(signal)
