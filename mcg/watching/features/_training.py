"""Training a watcher of features by simulation, with noise and with lost or repeated frames."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from mcg._portable import Floats, Ints
from mcg._utils.errors import McgError
from mcg.agents.spaces import Column, columns_of, layout_of
from mcg.codes.spinal import FRAME_SKIPS
from mcg.envs import GameSetup
from mcg.watching._backend import Tracker, Trained
from mcg.watching._playing import (
    Clip,
    Simulated,
    View,
    held_out_steps,
    screen_of,
    simulate,
    targets,
)
from mcg.watching.features._backend import FeatureBackend, Windows, scales_of
from mcg.watching.features._trackers import track
from mcg.watching.footage import read_video, write_video

_MAX_VALUES = 1024  # The most inputs a step, counting each value of a discrete column.
_STEPS_PER_UPDATE = 12  # One update is made for so many simulated steps.
_TRAIN_TEST_RATIO = 20  # The steps that are trained on for each that is held out.
_CLIP_STEPS = 250  # So many go through the codec together.
_COMPRESSED_EVERY = 4  # In clips. A codec is slow, and most of what there is to learn is the game.
_CRF_RANGE = (18, 33)  # H.264's loss of quality.
_SCALE_RANGE = (0.6, 1.3)  # Of a second encoding. Enlarging further loses no more, and takes long.

_CHUNK_STEPS = 100  # Noise and losses keep one level for this long.


def train_features(
    setup: GameSetup, tracker: Tracker | None, steps: int, noise: float, seed: int, progress: bool
) -> Trained:
    """Simulate, fit and measure. Without a tracker, states are seen, with up to so much `noise`."""
    observer = _Observer(setup, tracker)
    columns = observer.columns()
    test_steps = held_out_steps(steps, _TRAIN_TEST_RATIO)
    with tqdm(None, "Playing", steps + test_steps, leave=False, disable=not progress) as bar:
        rows, intervals = observer.play(steps, 2 * seed, _COMPRESSED_EVERY, bar.update)
        test = observer.play(test_steps, 2 * seed + 1, 1, bar.update)

    from mcg.watching.features._fitting import BINS, Dataset, fit_perceptron  # PyTorch.

    rng = np.random.default_rng([seed, 4])
    scales = scales_of(rows, columns)

    def augmented() -> Dataset:
        shown, skips, missing = _with_frame_skips(steps, rng)
        seen = np.where(missing[:, None], np.nan, _with_noise(rows, columns, noise, rng)[shown])
        return Windows(seen, columns, scales), intervals[shown], skips

    updates = steps // _STEPS_PER_UPDATE
    with tqdm(None, "Learning", updates, leave=False, disable=not progress) as bar:
        tensors = {"scales": scales, **fit_perceptron(augmented, updates, seed, bar.update)}
    config = {
        "kind": "features",
        "columns": columns,
        "screen": observer.screen._asdict() if observer.screen else None,
        "tracker": getattr(tracker, "__name__", "function") if tracker else None,
    }
    backend = FeatureBackend(config | {"dimensions": setup.dimensions}, tensors)
    densities = backend.predict(_with_noise(test.seen, columns, noise, rng)).densities
    bits = (targets(test.intervals, BINS) * np.log2(densities)).sum() / test_steps
    return Trained(float(bits), config, tensors)


class _Observer:
    """Sees a row of numbers in each step: its state, or what a tracker makes of its frame."""

    def __init__(self, setup: GameSetup, tracker: Tracker | None) -> None:
        self._setup, self._tracker = setup, tracker
        self._width: int | None = None  # The tracker's, once it has seen a frame.
        self.screen = screen_of(setup) if tracker else None

    def columns(self) -> list[Column]:
        """Say which numbers of a row are discrete."""
        if self._tracker:
            columns: list[Column] = [None] * self.play(1, 0, 1, lambda: None).seen.shape[1]
        else:
            columns = columns_of(layout_of(self._setup.game_observations))
        values = sum(column[1] if column else 1 for column in columns)
        if not 0 < values <= _MAX_VALUES:
            raise McgError(
                f"a watcher takes 1 to {_MAX_VALUES:,} numbers a step, counting each value of a "
                f"discrete one, and here are {values:,}; for pictures, use video"
            )
        return columns

    def play(
        self, steps: int, seed: int, compressed_every: int, on_step: Callable[[], object]
    ) -> Simulated:
        """Simulate. Of video, one clip in `compressed_every` goes through a codec."""
        view: View = "video" if self._tracker else "states"
        observe = partial(self._rows, compressed_every)
        return simulate(self._setup, view, steps, seed, _CLIP_STEPS, observe, on_step)

    def _rows(self, compressed_every: int, clip: Clip) -> Iterator[Floats]:
        seen: Iterator[Any] = (step.seen for step in clip.steps)
        if not self._tracker or not self.screen:
            yield from (np.array(state, np.float64) for state in seen)
            return
        # Half of the compressed clips are encoded again at another size, as a shared video is.
        scales = [1.0, clip.rng.uniform(*_SCALE_RANGE)][: clip.rng.integers(1, 3)]
        if clip.number % compressed_every == 0:
            for generation, scale in enumerate(scales):
                path = clip.folder / f"{generation}.mp4"
                crf = int(clip.rng.integers(*_CRF_RANGE))
                write_video(seen, path, self.screen.rate, crf=crf, scale=scale)
                seen = (frame for _, frame in read_video(path, self.screen))
        for frame in seen:
            row = track(self._tracker, frame, self._width)
            self._width = len(row)
            yield row


def _with_noise(
    rows: Floats, columns: list[Column], most: float, rng: np.random.Generator
) -> Floats:
    """Add Gaussian noise to the continuous columns of `rows`, shape (steps, columns).

    Its standard deviation is up to `most` times the column's own, and often far less.
    """
    chunks = math.ceil(len(rows) / _CHUNK_STEPS)
    levels = most * rng.random((chunks, 1)) ** 3 * rng.uniform(0.3, 1, (chunks, len(columns)))
    column_stds = rows.std(axis=0) * [column is None for column in columns]
    noise_stds = (levels * column_stds).repeat(_CHUNK_STEPS, axis=0)[: len(rows)]
    return rows + noise_stds * rng.standard_normal(rows.shape)


def _with_frame_skips(count: int, rng: np.random.Generator) -> tuple[Ints, Ints, np.ndarray]:
    """Lay `count` steps on a timeline.

    Returns:
        Three arrays of shape (frames,): the step that each frame shows; the frame skip after it,
        which a watcher is not told; and whether its frame is known to be missing, as at a lower
        frame rate.
    """
    chunks = math.ceil(count / _CHUNK_STEPS)

    def by_chunk(share: float, values: Floats) -> Floats:
        return (values * (rng.random(chunks) < share)).repeat(_CHUNK_STEPS)[:count]

    dropped = rng.random(count) < by_chunk(0.4, 0.12 * rng.random(chunks) ** 2)
    repeated = rng.random(count) < by_chunk(0.2, 0.08 * rng.random(chunks) ** 2)
    moves = np.where(repeated, 0, 1 + dropped * rng.geometric(0.8, count))
    moves += (rng.random(count) < 1e-3) * rng.geometric(0.1, count)
    steps = np.cumsum(moves) - moves
    shown = np.floor(np.cumsum(1 - by_chunk(0.25, rng.uniform(0.1, 0.65, chunks))))
    missing = np.diff(shown, prepend=-1) == 0
    kept = steps < count
    return steps[kept], np.minimum(moves, FRAME_SKIPS - 1)[kept], missing[kept]
