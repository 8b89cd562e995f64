"""Simulated footage to train on, augmented with compression, resizing, noise and lost frames."""

import math
import tempfile
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg.codes.spinal import FRAME_SKIPS
from mcg.envs import GameSetup
from mcg.portable import Floats, Ints
from mcg.spaces import Column
from mcg.watching._backend import Tracker
from mcg.watching.features._trackers import track
from mcg.watching.footage.video import Frame, Screen, read_video, write_video
from mcg.watching.playing import View, play_numbers

_CLIP_STEPS = 250
_STRETCH_STEPS = 100  # Noise and losses keep one level for this long.
_CRFS = (18, 33)
_SCALES = (0.6, 1.3)  # Enlarging further loses no more, and takes long.


class Tracking(NamedTuple):
    """How frames become numbers. One clip in `compressed_every` goes through a codec first."""

    screen: Screen
    tracker: Tracker
    compressed_every: int


def simulate(
    setup: GameSetup, tracking: Tracking | None, steps: int, seed: int, tick: Callable[[], object]
) -> tuple[Floats, Floats]:
    """Play with no message. Return what is seen of each step, and its action's intervals.

    Their shapes are (steps, numbers) and (steps, dimensions, 2). Without tracking, states are seen.
    """
    rng, intervals = np.random.default_rng([seed, 2]), []
    view: View = "video" if tracking else "states"

    def seen() -> Iterator[Any]:
        for step in play_numbers(setup, view, rng.random((steps, setup.dimensions)), seed):
            intervals.append(step.intervals)
            tick()
            yield step.seen

    if tracking is None:
        return np.array(list(seen()), np.float64), np.array(intervals)
    rows: list[Floats] = []
    for frame in _compressed(seen(), steps, tracking, rng):
        rows.append(track(tracking.tracker, frame, len(rows[0]) if rows else None))
    return np.array(rows), np.array(intervals)


def _compressed(
    frames: Iterator[Frame], count: int, tracking: Tracking, rng: np.random.Generator
) -> Iterator[Frame]:
    screen = tracking.screen
    with tempfile.TemporaryDirectory() as folder:
        for index in range(math.ceil(count / _CLIP_STEPS)):
            clip: Iterator[Frame] = islice(frames, _CLIP_STEPS)
            scales = [1.0, rng.uniform(*_SCALES)][: rng.integers(1, 3)]
            for generation, scale in enumerate([] if index % tracking.compressed_every else scales):
                path = Path(folder, f"{generation}.mp4")
                write_video(clip, path, screen.rate, crf=int(rng.integers(*_CRFS)), scale=scale)
                clip = (frame for _, frame in read_video(path, screen))
            yield from clip


def with_noise(
    rows: Floats, columns: list[Column], most: float, rng: np.random.Generator
) -> Floats:
    """Add Gaussian noise of up to `most` of each continuous column's spread, and often far less."""
    stretches = -(-len(rows) // _STRETCH_STEPS)
    levels = most * rng.random((stretches, 1)) ** 3 * rng.uniform(0.3, 1, (stretches, len(columns)))
    spread = rows.std(axis=0) * [column is None for column in columns]
    deviations = (levels * spread).repeat(_STRETCH_STEPS, axis=0)[: len(rows)]
    return rows + deviations * rng.standard_normal(rows.shape)


def with_frame_skips(count: int, rng: np.random.Generator) -> tuple[Ints, Ints, np.ndarray]:
    """Lay `count` steps on a timeline.

    Returns:
        The step at each place; the frame skip after it, which a watcher is not told; and whether
        its frame is known to be missing, as at a lower frame rate.
    """
    stretches = -(-count // _STRETCH_STEPS)

    def by_stretch(share: float, values: Floats) -> Floats:
        return (values * (rng.random(stretches) < share)).repeat(_STRETCH_STEPS)[:count]

    dropped = rng.random(count) < by_stretch(0.4, 0.12 * rng.random(stretches) ** 2)
    repeated = rng.random(count) < by_stretch(0.2, 0.08 * rng.random(stretches) ** 2)
    moves = np.where(repeated, 0, 1 + dropped * rng.geometric(0.8, count))
    moves += (rng.random(count) < 1e-3) * rng.geometric(0.1, count)
    steps = np.cumsum(moves) - moves
    shown = np.floor(np.cumsum(1 - by_stretch(0.25, rng.uniform(0.1, 0.65, stretches))))
    missing = np.diff(shown, prepend=-1) == 0
    kept = steps < count
    return steps[kept], np.minimum(moves, FRAME_SKIPS - 1)[kept], missing[kept]
