"""A small network from motion to a Gaussian for each number of the signal. It runs in NumPy.

It is a stack of gated, dilated convolutions over steps. Stored watchers rest on its layout.
"""

import numpy as np
from scipy import special

from mcg._portable import Floats
from mcg.watching.motion._motion_features import PHASES

KERNEL = 3
"""The taps of each convolution."""

DILATIONS = (1, 2, 4, 1)
"""The steps between the taps, in each gated block."""

_REACH = 2 + sum(DILATIONS)  # The steps that an output sees on each side of its centre.
_DELAY = 2  # That centre lies so many steps after the action, as its effect does.

BEFORE = _REACH - _DELAY
"""The steps before an action that the network sees."""

AFTER = _REACH + _DELAY
"""The steps after it."""

LOG_STD_RANGE = (-3.5, 0.5)
"""The bounds on the logarithm of a Gaussian's standard deviation."""

_BINS = 32  # The equal parts of [0, 1] for which a variate gets a density.
_EDGES = special.ndtri(np.linspace(0, 1, _BINS + 1)).astype(np.float32)  # As normal scores.
_BATCH = 2048  # The frames whose densities are computed at once.


def predict(tensors: dict[str, np.ndarray], values: np.ndarray, spacing: int = PHASES) -> Floats:
    """Return each number's mean and log standard deviation, shape (frames, 2, dimensions).

    `values` are standardised features, with `spacing` frames a step.
    """

    def convolve(name: str, inputs: np.ndarray, dilation: int) -> np.ndarray:
        weight, stride = tensors[f"{name}.weight"], dilation * spacing
        count = len(inputs) - (KERNEL - 1) * stride
        taps = (inputs[tap * stride :][:count] @ weight[..., tap].T.copy() for tap in range(KERNEL))
        return sum(taps, tensors[f"{name}.bias"])

    margins = (BEFORE * spacing, AFTER * spacing), (0, 0)
    hidden = convolve("input", np.pad(values.reshape(len(values), -1), margins), 1)
    for block, dilation in enumerate(DILATIONS):
        update, gate = np.split(convolve(f"blocks.{block}", hidden, dilation), 2, axis=1)
        hidden = hidden[dilation * spacing : -dilation * spacing] + update * special.expit(gate)
    outputs = convolve("output", hidden, 1).reshape(len(values), 2, -1)
    outputs[:, 1] = outputs[:, 1].clip(*LOG_STD_RANGE)
    return outputs


def densities_of(gaussians: Floats) -> np.ndarray:
    """Return each Gaussian's density against the standard normal's, in bins of equal prior mass.

    The shape (frames, 2, dimensions) becomes (frames, dimensions, bins).
    """
    densities = np.empty((len(gaussians), gaussians.shape[2], _BINS), np.float32)
    for start in range(0, len(gaussians), _BATCH):
        means, log_stds = gaussians[start : start + _BATCH, ..., None].swapaxes(0, 1)
        below = special.ndtr((_EDGES - means) * np.exp(-log_stds))
        densities[start : start + _BATCH] = np.diff(below).clip(0) * _BINS
    return densities


def readable_bits(gaussians: Floats, signal: Floats) -> float:
    """Return the mean log2 likelihood ratio of a step's numbers, which is what a decoder gets."""
    bins = _EDGES.searchsorted(signal)[..., None] - 1
    ratios = np.take_along_axis(densities_of(gaussians), bins, axis=2)
    return float(np.log2(0.99 * ratios + 0.01).sum() / len(signal))
