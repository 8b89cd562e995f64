"""Training a watcher of states, or of a tracker's numbers, by simulation."""

import numpy as np
from tqdm import tqdm

from mcg._errors import McgError
from mcg.envs import GameSetup
from mcg.spaces import Column, columns_of, layout_of
from mcg.watching._backend import Tracker, Trained
from mcg.watching.features._feature_augmentation import (
    Tracking,
    simulate,
    with_frame_skips,
    with_noise,
)
from mcg.watching.features._feature_backend import FeatureKind
from mcg.watching.features._windows import Windows, scales_of
from mcg.watching.playing import screen_of, targets

_MIN_TEST_STEPS, _MAX_VALUES = 1000, 1024
_STEPS_AN_UPDATE, _STEPS_A_TEST_STEP = 12, 20
_COMPRESSED_EVERY = 4  # A codec is slow, and most of what there is to learn is the game.


def train_features(
    setup: GameSetup, tracker: Tracker | None, steps: int, noise: float, seed: int, progress: bool
) -> Trained:
    """Simulate, fit and measure. Without a tracker, states are seen, with up to so much `noise`."""
    tracking = Tracking(screen_of(setup), tracker, _COMPRESSED_EVERY) if tracker else None
    columns = _columns(setup, tracking)
    test_steps = max(steps // _STEPS_A_TEST_STEP, _MIN_TEST_STEPS)
    updates = steps // _STEPS_AN_UPDATE
    with tqdm(None, "Playing", steps + test_steps, leave=False, disable=not progress) as bar:
        rows, intervals = simulate(setup, tracking, steps, 2 * seed, bar.update)
        harder = tracking and tracking._replace(compressed_every=1)
        test_rows, test_intervals = simulate(setup, harder, test_steps, 2 * seed + 1, bar.update)

    from mcg.watching.features._feature_fitting import BINS, Dataset, fit_perceptron

    rng, scales = np.random.default_rng([seed, 4]), scales_of(rows, columns)

    def augmented() -> Dataset:
        shown, skips, missing = with_frame_skips(steps, rng)
        seen = np.where(missing[:, None], np.nan, with_noise(rows, columns, noise, rng)[shown])
        return Windows(seen, columns, scales), intervals[shown], skips

    with tqdm(None, "Learning", updates, leave=False, disable=not progress) as bar:
        tensors = {"scales": scales, **fit_perceptron(augmented, updates, seed, bar.update)}
    about = {
        "columns": columns,
        "screen": tracking and tracking.screen._asdict(),
        "tracker": getattr(tracker, "__name__", "function") if tracker else None,
    }
    kind = FeatureKind(about | {"dimensions": setup.dimensions}, tensors)
    densities = kind.predict(with_noise(test_rows, columns, noise, rng)).densities
    bits = (targets(test_intervals, BINS) * np.log2(densities)).sum() / test_steps
    return Trained(float(bits), about, tensors)


def _columns(setup: GameSetup, tracking: Tracking | None) -> list[Column]:
    width = tracking and simulate(setup, tracking, 1, 0, lambda: None)[0].shape[1]
    columns: list[Column] = (
        columns_of(layout_of(setup.game_observations)) if width is None else [None] * width
    )
    values = sum(column[1] if column else 1 for column in columns)
    if not 0 < values <= _MAX_VALUES:
        raise McgError(
            f"a watcher takes 1 to {_MAX_VALUES:,} numbers a step, counting each value of a "
            f"discrete one, and here are {values:,}; for pictures, use video"
        )
    return columns
