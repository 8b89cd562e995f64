"""The part of motion that its own past does not predict, and a first search for a signal in it.

This is prewhitening, as in Box and Jenkins's identification of a transfer function. The residuals
of an autoregression are nearly white, and so is the signal. So their cross-correlation has a known
distribution under the null hypothesis, and a peak shows where the log lies in the signal.
"""

import numpy as np
from scipy import fft, special

from mcg._portable import Floats, Ints
from mcg.codes.spinal import MAX_DRIFT, MAX_RATE_ERROR
from mcg.watching.motion._motion_features import PHASES

_ORDER = 6  # Of the autoregression, in steps.
_MAX_CHANNELS = 24  # So many principal components of the residuals are kept.
_MAX_FITTED = 20_000  # The frames that the autoregression is fitted to.
_LIMIT = 4.0  # In standard deviations. A glitch must not drown the rest.
_FALSE_ALARM = 1e-9  # The chance that a search finds a match where there is none.


def innovations_of(recordings: list[np.ndarray]) -> list[np.ndarray]:
    """Turn each recording's standardised features into white series, shape (frames, channels).

    A gait is periodic, and far larger than the signal's effect. One autoregression, which all the
    recordings share, takes it out.
    """
    velocities = [values[:, :, 0].sum(axis=1) for values in recordings]
    joined = np.vstack(velocities)
    frames = np.arange(0, len(joined), len(joined) // _MAX_FITTED + 1)
    past = lagged(joined, frames, range(-_ORDER, 0))
    weights = ridge(past, joined[frames]).astype(np.float32)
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
        series.append((errors @ whitening).clip(-_LIMIT, _LIMIT))
    return series


def lagged(series: np.ndarray, frames: Ints, lags: range) -> np.ndarray:
    """Return a series at some steps from each frame, shape (frames, lags * channels)."""
    indices = (frames[:, None] + np.array(lags) * PHASES).clip(0, len(series) - 1)
    return series[indices].reshape(len(frames), -1)


def ridge(inputs: np.ndarray, targets: np.ndarray) -> Floats:
    """Return the weights of a least-squares fit, for inputs of about unit size."""
    inputs = inputs.astype(np.float64)
    return np.linalg.solve(inputs.T @ inputs + np.eye(inputs.shape[1]), inputs.T @ targets)


def first_match(series: np.ndarray, signal: Floats, steps: int) -> tuple[Ints, Ints] | None:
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
