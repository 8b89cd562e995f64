"""The backend of watchers that read a few numbers a step: a log's, or a tracker's from each frame.

A multilayer perceptron sees a window of steps around an action, and gives a histogram over that
step's variates and the odds that a frame was skipped. Footage may come at another rate than the
game's, so several timelines are tried, and the smoothest go to the decoder.
"""

import heapq
from collections.abc import Iterator

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.codes.spinal import FRAME_SKIPS, SoftDecisions
from mcg.watching._backend import Backend, Segment, Source, Tracker
from mcg.watching._segments import Sample, cut_by_steps
from mcg.watching.features._log_timeline import log_samples, log_timelines
from mcg.watching.features._timeline import timelines
from mcg.watching.features._trackers import track, tracker_named
from mcg.watching.features._windows import Windows, biases_of
from mcg.watching.footage import poses
from mcg.watching.footage.logs import Log
from mcg.watching.footage.video import Screen, read_video

_SEGMENT_BITS = 2000  # Readable bits. A faint broadcast shows only in a long segment.
_MIN_SEGMENT_STEPS = 2048  # However many bits a step shows.
_MAX_SEGMENT_STEPS = 16384  # However few, to bound the memory of aligning it.
_MAX_FRAMES_PER_STEP = 16  # Bounds a segment's memory, if the footage's clock is slow or stands.
_TIMELINES_TRIED = 3  # So many of the smoothest go to the decoder.
_BATCH_STEPS = 1024  # The windows that go through the network at once.


class FeatureBackend(Backend):
    """A perceptron over a window of steps. It runs in NumPy."""

    def segments(self, source: Source) -> Iterator[Segment]:
        """Read a log, or track a video."""
        tracker = tracker_named(self.config["tracker"], source.tracker)
        if source.body is not None or poses.is_bag(source.path):
            raise McgError("a ROS bag, or --body, is for a watcher that is trained from recordings")
        samples = self._tracked(source, tracker) if tracker else self._log_samples(source)
        steps = int(self.steps_holding(_SEGMENT_BITS, _MIN_SEGMENT_STEPS, _MAX_SEGMENT_STEPS))
        segments = cut_by_steps(samples, steps, steps, _MAX_FRAMES_PER_STEP * steps)
        return (  # A step may have several frames, or none.
            Segment(min(len(times), np.ptp(times) + 1), self._candidates(times, rows))
            for times, rows in segments
        )

    def failure_hint(self) -> str:
        """Name what a tracker or a log's columns rest on."""
        if self.config["screen"]:
            return "the picture is too distorted, or not as the watcher and its tracker know it"
        return "the columns or their units are not the observation's"

    def predict(self, rows: Floats) -> SoftDecisions:
        """Say what consecutive steps show. `rows` has shape (steps, columns), NaN if unseen."""
        windows = Windows(rows, self.config["columns"], self.tensors["scales"])
        batches = np.split(np.arange(len(rows)), range(_BATCH_STEPS, len(rows), _BATCH_STEPS))
        logits = np.vstack([self._forward(windows.at(batch)) for batch in batches])
        variates, skips = np.split(logits, [-FRAME_SKIPS], axis=1)
        masses = _softmax(variates.reshape(len(rows), self.dimensions, -1))
        return SoftDecisions(masses * masses.shape[2], _softmax(skips.astype(np.float64)))

    def _log_samples(self, source: Source) -> Iterator[Sample]:
        log = Log(source.path, len(self.config["columns"]), source.columns)
        yield from log_samples(log, self.game)

    def _tracked(self, source: Source, tracker: Tracker) -> Iterator[Sample]:
        screen = Screen(**self.config["screen"])
        for time, frame in read_video(source.path, screen, source.frame_rate):
            yield time * screen.rate, track(tracker, frame, len(self.config["columns"]))

    def _candidates(self, times: Floats, rows: Floats) -> Iterator[SoftDecisions]:
        """Yield the likeliest candidates: of the rows as they are, and then without biases."""
        biases = biases_of(rows, self.config["columns"], self.tensors["scales"])
        timelines_of = timelines if self.config["screen"] else log_timelines
        for version in [rows, rows - biases] if biases.any() else [rows]:
            candidates = map(self.predict, timelines_of(times, version))
            yield from heapq.nlargest(_TIMELINES_TRIED, candidates, key=_smoothness)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        # Nothing rests on the last bit here, so BLAS and NumPy's tanh will do.
        for layer in range(len(self.tensors) // 2):
            if layer:
                values = values * (1 + np.tanh(values / 2)) / 2  # SiLU.
            values = values @ self.tensors[f"{layer}.weight"].T + self.tensors[f"{layer}.bias"]
        return values


def _smoothness(decisions: SoftDecisions) -> float:
    """On the right timeline, each row looks one step on from the last."""
    return float(np.log(np.asarray(decisions.skips)[:, 1] + 1e-3).mean())


def _softmax(logits: np.ndarray) -> np.ndarray:
    masses = np.exp((logits - logits.max(axis=-1, keepdims=True)).clip(-40))
    return masses / masses.sum(axis=-1, keepdims=True)
