"""Distortions of the numbers that a watcher is trained on: noise, and lost or repeated frames."""

import math

import numpy as np

from mcg._portable import Floats, Ints
from mcg.agents.spaces import Column
from mcg.codes.spinal import FRAME_SKIPS

_CHUNK_STEPS = 100  # Noise and losses keep one level for this long.


def with_noise(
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


def with_frame_skips(count: int, rng: np.random.Generator) -> tuple[Ints, Ints, np.ndarray]:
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
