"""Simulated footage to train on: play with no message, a clip at a time.

The variates are drawn at random, so play is the policy's own. What a watcher must learn of a step
is the interval of variates that leads to the action that was taken. Each kind of watcher says how a
clip is seen, which is where it is compressed, tracked or scaled.
"""

import math
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats
from mcg.envs import GameSetup
from mcg.watching.playing._seen_steps import SeenStep, View, play_variates

_MIN_TEST_STEPS = 1000  # Fewer would measure the readable bits too roughly.


class Clip(NamedTuple):
    """Consecutive steps of simulated play.

    Attributes:
        number: Counts the clips, from 0.
        steps: They are played as they are taken.
        rng: For the clip's distortions.
        folder: For temporary files.
    """

    number: int
    steps: Iterator[SeenStep]
    rng: np.random.Generator
    folder: Path


class Simulated(NamedTuple):
    """What was seen of simulated play, and what there is to learn from it.

    Attributes:
        seen: Shape (steps, ...).
        intervals: The variates that lead to each action, shape (steps, dimensions, 2).
    """

    seen: np.ndarray
    intervals: Floats


def simulate(
    setup: GameSetup,
    view: View,
    steps: int,
    seed: int,
    clip_steps: int,
    observe: Callable[[Clip], Iterable[np.ndarray]],
    on_step: Callable[[], object] = lambda: None,
) -> Simulated:
    """Play so many steps. `observe` turns each clip into an array for each of its steps."""
    rng = np.random.default_rng([seed, 2])
    intervals = []

    def played() -> Generator[SeenStep, None, None]:
        for step in play_variates(setup, view, rng.random((steps, setup.dimensions)), seed):
            intervals.append(step.intervals)
            on_step()
            yield step

    with tempfile.TemporaryDirectory() as folder, closing(played()) as all_steps:
        clips = (
            Clip(number, islice(all_steps, clip_steps), rng, Path(folder))
            for number in range(math.ceil(steps / clip_steps))
        )
        arrays = chain.from_iterable(map(observe, clips))
        first = next(arrays)
        # Frames may take gigabytes, so they are never held twice.
        seen = np.empty((steps, *first.shape), first.dtype)
        for index, array in zip(range(steps), chain([first], arrays), strict=True):
            seen[index] = array
    return Simulated(seen, np.array(intervals))


def held_out_steps(steps: int, train_test_ratio: int) -> int:
    """Return how many fresh steps measure a watcher that is trained on so many."""
    return max(steps // train_test_ratio, _MIN_TEST_STEPS)


def targets(intervals: Floats, bins: int) -> Floats:
    """Spread each interval evenly over the bins: (..., 2) becomes (..., bins)."""
    low, high = intervals[..., :1], intervals[..., 1:]
    return np.diff(((np.linspace(0, 1, bins + 1) - low) / (high - low)).clip(0, 1))
