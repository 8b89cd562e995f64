"""The backend of watchers that are trained from recordings of a robot."""

from collections.abc import Iterator

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.codes.spinal import SoftDecisions, bits_needed
from mcg.watching._backend import NO_TRACKER_FOR_STATES, Backend, Segment, Source
from mcg.watching.motion._motion_features import PHASES, standardised
from mcg.watching.motion._motion_log import MotionLog
from mcg.watching.motion._motion_network import densities_of, predict

# One clock must fit a whole segment. A short one allows more drift and loses less at a restart, and
# a long one finds a signal that is fainter than in training. So a log is cut at several lengths.
_SEGMENT_BITS = 300  # The readable bits in the shortest segments.
_LENGTH_FACTORS = (1, 4, 16)  # Those lengths, as multiples of the shortest.
_MIN_SEGMENT_STEPS = 256  # A shorter segment has too few pilots to fit a clock.
_MAX_SEGMENT_STEPS = 8192  # Bounds the memory of the search for a clock.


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
        yield SoftDecisions(densities_of(gaussians), None, PHASES)
