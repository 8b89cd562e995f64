"""The backend of watchers that read a few numbers a step: a log's, or a tracker's from each frame.

A multilayer perceptron sees a window of steps around an action, and gives a histogram over that
step's variates and the odds that a frame was skipped. Footage may come at another rate than the
game's, so several timelines of one row a step are tried, and the smoothest go to the decoder.
"""

import heapq
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, Ints
from mcg._utils.errors import McgError
from mcg.agents.spaces import Column
from mcg.codes.spinal import FRAME_SKIPS, SoftDecisions
from mcg.watching._backend import Backend, Sample, Segment, Source, Tracker, cut_by_steps
from mcg.watching.features._trackers import track, tracker_named
from mcg.watching.footage import Log, Screen, is_bag, read_video

_SEGMENT_BITS = 2000  # Readable bits. A faint broadcast shows only in a long segment.
_MIN_SEGMENT_STEPS = 2048  # However many bits a step shows.
_MAX_SEGMENT_STEPS = 16384  # However few, to bound the memory of aligning it.
_MAX_FRAMES_PER_STEP = 16  # Bounds a segment's memory, if the footage's clock is slow or stands.
_TIMELINES_TRIED = 3  # So many of the smoothest go to the decoder.
_BATCH_STEPS = 1024  # The windows that go through the network at once.

# Stored watchers rest on these four, and on all else in `Windows`.
_BEFORE = 6  # The steps that are seen before an action.
_AFTER = 6  # Those after it.
_LIMIT = 8.0  # In standard deviations. A reset or a tracking error must not drown the rest.
_BIASED = 3.0  # In standard deviations. Play seldom keeps a number's median so far out.
_HUGE = 1e30  # Differences of these do not overflow.

_TIMELINE_PHASES = 12  # So many offsets of the frames within a step are tried.
_MAX_GAP = 8  # In steps. A longer pause is left for the pilots to bridge.


class FeatureBackend(Backend):
    """A perceptron over a window of steps. It runs in NumPy."""

    def segments(self, source: Source) -> Iterator[Segment]:
        """Read a log, or track a video."""
        tracker = tracker_named(self.config["tracker"], source.tracker)
        if source.body is not None or is_bag(source.path):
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
        yield from _samples_of(log, self.game)

    def _tracked(self, source: Source, tracker: Tracker) -> Iterator[Sample]:
        screen = Screen(**self.config["screen"])
        for time, frame in read_video(source.path, screen, source.frame_rate):
            yield time * screen.rate, track(tracker, frame, len(self.config["columns"]))

    def _candidates(self, times: Floats, rows: Floats) -> Iterator[SoftDecisions]:
        """Yield the likeliest candidates: of the rows as they are, and then without biases."""
        biases = _biases_of(rows, self.config["columns"], self.tensors["scales"])
        timelines_of = timelines if self.config["screen"] else _log_timelines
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


class Windows:
    """A timeline's windows.

    Args:
        rows: Shape (steps, numbers), with NaN for what was not seen.
        columns: Which numbers are discrete.
        scales: From `scales_of`.
    """

    def __init__(self, rows: Floats, columns: list[Column], scales: np.ndarray) -> None:
        centre, std, typical = scales
        values = np.pad(_encoded(rows, columns), ((_BEFORE, _AFTER), (0, 0)), "edge")
        unseen = np.pad(~np.isfinite(rows).all(axis=1), (_BEFORE, _AFTER), constant_values=True)
        self._values = ((values - centre) / std).clip(-_LIMIT, _LIMIT).astype(np.float32)
        self._changes = (np.diff(values, axis=0) / typical).clip(-_LIMIT, _LIMIT).astype(np.float32)
        self._unseen = unseen.astype(np.float32)

    def at(self, steps: Ints) -> np.ndarray:
        """Return shape (steps, inputs)."""
        window = steps[:, None] + np.arange(_BEFORE + 1 + _AFTER)
        parts = self._values[steps + _BEFORE], self._changes[window[:, :-1]], self._unseen[window]
        return np.hstack([part.reshape(len(steps), -1) for part in parts])


def scales_of(rows: Floats, columns: list[Column]) -> np.ndarray:
    """Return each value's mean, standard deviation and usual change, shape (3, values)."""
    values = _encoded(rows, columns)
    changes = np.abs(np.diff(values, axis=0))
    typical = np.quantile(changes, 0.8, axis=0)
    sizes = np.array([values.std(axis=0), np.where(typical > 0, typical, changes.max(axis=0) / 2)])
    sizes[0] = np.maximum(sizes[0], np.ptp(values, axis=0) / _LIMIT)
    return np.vstack([values.mean(axis=0), np.where(sizes > 0, sizes, 1)]).astype(np.float32)


def _biases_of(rows: Floats, columns: list[Column], scales: np.ndarray) -> Floats:
    """Return each number's steady error where it plainly has one, and else 0: shape (numbers,)."""
    centre, std, _ = scales
    errors = np.median(_encoded(rows, columns), axis=0) - centre
    errors *= np.abs(errors) > _BIASED * std
    indices = np.cumsum([column[1] if column else 1 for column in columns]) - 1
    return errors[indices] * [column is None for column in columns]


def _encoded(rows: Floats, columns: list[Column]) -> Floats:
    """Make discrete numbers one-hot, and bridge what is missing with straight lines."""
    steps, parts = np.arange(len(rows)), []
    for values, column in zip(rows.T, columns, strict=True):
        seen, values = np.isfinite(values), values.clip(-_HUGE, _HUGE)
        if column:
            parts += [np.round(values) == column[0] + place for place in range(column[1])]
        else:
            parts.append(np.interp(steps, steps[seen], values[seen]) if seen.any() else 0 * steps)
    return np.array(parts, np.float64).T


def timelines(times: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield each candidate timeline, shape (steps, columns). A step with no frame is NaN.

    Either the clock is right, and the frame rate was changed by repeating or leaving out frames
    in some phase. Or the clock was changed, and each step has one frame, or two.
    """
    gaps = np.diff(times).clip(0)
    usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    tried = set()
    for step in (usual, 1.0, 2 * usual):
        clock = np.append(0.0, np.minimum(gaps / step, _MAX_GAP).cumsum())
        for phase in sorted(
            (np.arange(_TIMELINE_PHASES) + 0.5) / _TIMELINE_PHASES, key=lambda x: abs(x - 0.5)
        ):
            steps, first, counts = np.unique(
                (clock + phase).astype(int), return_index=True, return_counts=True
            )
            # Of a step's frames, the middle one is the least likely to be its neighbour's.
            chosen = np.full(steps[-1] + 1, -1)
            chosen[steps] = first + counts // 2
            signature = hash(chosen.tobytes())
            if signature not in tried:
                tried.add(signature)
                yield np.where(chosen[:, None] >= 0, rows[chosen], np.nan)


def _samples_of(log: Log, game: dict[str, Any]) -> Iterator[Sample]:
    """Yield each row's time in steps. Where time runs back, as at a reset, a step is counted."""
    now, before = 0.0, 0.0
    for time, row in log.in_steps(_step_rate(game) if log.is_timed else None):
        now, before = now + (time - before if time >= before else 1), time
        yield now, row


def _log_timelines(times: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield each candidate for how rows fall on steps, shape (steps, columns)."""
    if (np.diff(times) == 1).all():
        yield from timelines(times, rows)
        return
    yield from timelines(*_merged(times, rows))
    yield rows  # The times may be a simulator's wall clock, which says nothing of its steps.


def _merged(times: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Fill each blank with a number of about its time, as sensors may have rows of their own."""
    rows = rows.copy()
    for column in rows.T:
        seen = np.flatnonzero(np.isfinite(column))
        if 1 < len(seen) < len(column):
            nearest = seen[np.interp(times, times[seen], np.arange(len(seen))).round().astype(int)]
            is_near = np.abs(times[nearest] - times) < np.median(np.diff(times[seen])) / 2
            column[:] = np.where(is_near & np.isnan(column), column[nearest], column)
    is_close = np.diff(times, prepend=-np.inf) < 0.5
    is_copy = is_close & (rows == np.roll(rows, 1, axis=0)).all(axis=1)
    return times[~is_copy], rows[~is_copy]


def _step_rate(game: dict[str, Any]) -> float | None:
    """Return a registered game's steps a second. A file never chooses what is imported."""
    registration = gym.registry.get(game["environment"])
    if not registration:
        return None
    try:
        env = gym.make(registration, **(game["options"] or {}))
    except (gym.error.Error, ImportError, TypeError):  # Reading a log needs no simulator.
        return None
    env.close()
    return env.metadata.get("render_fps")
