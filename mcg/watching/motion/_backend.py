"""The backend of watchers that are trained from recordings of a robot.

A stack of gated, dilated convolutions over steps gives a Gaussian for each number of the signal. It
runs in NumPy, and stored watchers rest on its layout.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.codes.spinal import SoftDecisions, bits_needed
from mcg.watching._backend import NO_TRACKER_FOR_STATES, Backend, Segment, Source
from mcg.watching.motion._features import PHASES, standardised
from mcg.watching.motion._log import MotionLog

# One clock must fit a whole segment. A short one allows more drift and loses less at a restart, and
# a long one finds a signal that is fainter than in training. So a log is cut at several lengths.
_SEGMENT_BITS = 300  # The readable bits in the shortest segments.
_LENGTH_FACTORS = (1, 4, 16)  # Those lengths, as multiples of the shortest.
_MIN_SEGMENT_STEPS = 256  # A shorter segment has too few pilots to fit a clock.
_MAX_SEGMENT_STEPS = 8192  # Bounds the memory of the search for a clock.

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


class MotionBackend(Backend):
    """A convolutional network over a log's columns, with a search for the controller's clock."""

    def segments(self, source: Source) -> Iterator[Segment]:
        """Read a log."""
        if source.tracker:
            raise McgError(NO_TRACKER_FOR_STATES)
        return self._segments(source)

    def failure_hint(self) -> str:
        """Name what the network and the clock's search rest on."""
        what = "pose" if self.config["pose"] else "columns"
        return (
            f"the robot, the {what} or the units are not as in the watcher's recordings, or the "
            f"log's times do not give {self.rate:.4g} steps a second"
        )

    def card(self) -> str:
        """Say what it was trained on, and what it reads."""
        training = self.config["training"]
        lines = [
            f"- {each['name']}: {each['seconds']:,.0f} s match its signal, at an offset of "
            f"{each['offset']:,} rows and {each['rate']:.3f} Hz\n"
            for each in training["recordings"]
        ]
        speed = self.config["bits"] * self.config["rate"]
        wait = f", so 8 bytes take about {bits_needed(8) / speed:,.1f} s" if speed else ""
        return (
            f"It reads a signal of {self.dimensions} dimensions from "
            f"{'a pose' if self.config['pose'] else 'a log'}, and was trained on recordings.\n\n"
            f"{''.join(lines)}\nIt reads {speed:,.1f} bits a second of held-out steps{wait}.\n"
        )

    def _segments(self, source: Source) -> Iterator[Segment]:
        log = MotionLog(source, self.config["columns"], self.config["pose"])
        shortest = self.steps_holding(_SEGMENT_BITS, _MIN_SEGMENT_STEPS, _MAX_SEGMENT_STEPS)
        lengths = np.minimum(shortest * np.array(_LENGTH_FACTORS), _MAX_SEGMENT_STEPS)
        for features in log.features(self.config["rate"], lengths[-1]):
            values, seen = standardised(features, self.tensors["scales"])
            gaussians = predict(self.tensors, values) * seen[:, None, None]
            counts = np.maximum(np.round(len(seen) / PHASES / lengths), 1).astype(int)
            for count in dict.fromkeys(counts):
                for part in np.array_split(np.arange(len(seen)), count):
                    steps = seen[part].sum() / PHASES
                    candidates = self._candidates(gaussians[part]) if steps else iter(())
                    yield Segment(steps if count == counts[0] else 0, candidates)

    def _candidates(self, gaussians: Floats) -> Iterator[SoftDecisions]:
        yield SoftDecisions(_densities_of(gaussians), None, PHASES)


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


def _densities_of(gaussians: Floats) -> np.ndarray:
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
    ratios = np.take_along_axis(_densities_of(gaussians), bins, axis=2)
    return float(np.log2(0.99 * ratios + 0.01).sum() / len(signal))
