"""Training a pixel watcher by simulation."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from mcg._errors import McgError
from mcg.envs import GameSetup
from mcg.portable import Floats
from mcg.spaces import columns_of, layout_of, numbers_of
from mcg.watching._backend import Trained
from mcg.watching.footage.video import Frame, read_grey_video, write_video
from mcg.watching.pixels._canvas import canvas_side, opencv
from mcg.watching.playing import play_numbers, screen_of, targets

_SCALE, _MAX_SIDE = 0.5, 200  # A game is seen at so much of its size, and at most so long.
_MIN_SIDE = 64
_STEPS_AN_UPDATE, _STEPS_A_TEST_STEP, _MIN_TEST_STEPS = 10, 15, 1000
_CLIP_STEPS = 100
_COMPRESSED_SHARE, _CRFS, _ZOOMS = 0.4, (18, 38), (1.5, 3.0)
_MAX_STATE_SIZE = 64


def train_pixels(setup: GameSetup, steps: int, seed: int, progress: bool) -> Trained:
    """Simulate, fit and measure."""
    from mcg.watching.pixels._pixel_fitting import fit, readable_bits  # It needs PyTorch.

    screen = screen_of(setup)
    longer = max(screen.height, screen.width)
    scale = np.clip(_SCALE * longer, _MIN_SIDE, _MAX_SIDE) / longer
    size = max(round(scale * screen.width), 1), max(round(scale * screen.height), 1)
    side = canvas_side(max(size))
    test_steps = max(steps // _STEPS_A_TEST_STEP, _MIN_TEST_STEPS)
    with tqdm(None, "Playing", steps + test_steps, leave=False, disable=not progress) as bar:
        play = _simulate(setup, size, steps, 2 * seed, bar.update)
        test = _simulate(setup, size, test_steps, 2 * seed + 1, bar.update)
    updates = steps // _STEPS_AN_UPDATE
    with tqdm(None, "Learning", updates, leave=False, disable=not progress) as bar:
        network = fit(play, side, updates, seed, bar.update)
    about = {"kind": "pixels", "screen": screen._asdict(), "canvas": side}
    return Trained(readable_bits(network, test, side, seed), about, network.tensors())


def _simulate(
    setup: GameSetup, size: tuple[int, int], steps: int, seed: int, tick: Callable[[], object]
) -> Any:
    """Play with no message, and keep grey frames of a `size`, which is a width and a height."""
    from mcg.watching.pixels._pixel_fitting import Play
    from mcg.watching.pixels._pixel_network import BINS

    cv2, rng = opencv(), np.random.default_rng([seed, 2])
    state_of, intervals, states = _state_reader(setup), [], []

    def rendered() -> Iterator[Frame]:
        for step in play_numbers(setup, "video", rng.random((steps, setup.dimensions)), seed):
            intervals.append(step.intervals)
            states.append(state_of(step.observation))
            tick()
            yield np.ascontiguousarray(step.seen)

    frames, shown = np.empty((steps, *size[::-1]), np.uint8), rendered()
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, steps, _CLIP_STEPS):
            clip: Iterator[np.ndarray] = islice(shown, _CLIP_STEPS)
            if rng.random() < _COMPRESSED_SHARE:
                clip = _compressed(clip, Path(folder, "clip.mp4"), size, rng)
            else:
                clip = (cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in clip)
            for index, frame in enumerate(clip, start):
                frames[index] = cv2.resize(frame, size, interpolation=cv2.INTER_AREA)
    masses = targets(np.array(intervals), BINS).astype(np.float32)
    return Play(frames, masses, _standardised(np.array(states, np.float64)))


def _compressed(
    clip: Iterator[Frame], path: Path, size: tuple[int, int], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    cv2 = opencv()
    width, height = (2 * np.rint(np.multiply(size, rng.uniform(*_ZOOMS) / 2))).astype(int).tolist()
    resized = (cv2.resize(frame, (width, height)) for frame in clip)
    write_video(resized, path, 25, crf=int(rng.integers(*_CRFS)), preset="veryfast")
    return (frame for _, frame in read_grey_video(path, 25, width * height))


def _state_reader(setup: GameSetup) -> Callable[[Any], list[Any]]:
    """Guessing a short observation speeds learning up. Any other is left out."""
    with suppress(McgError):
        if len(columns_of(layout := layout_of(setup.game_observations))) <= _MAX_STATE_SIZE:
            return lambda observation: numbers_of(layout, observation)
    return lambda _: []


def _standardised(states: Floats) -> np.ndarray:
    """Return states beside their changes, each in units of its usual size."""
    states = np.nan_to_num(states, posinf=0, neginf=0)
    changes = np.diff(states, axis=0, append=states[-1:])
    usual = np.quantile(np.abs(changes), 0.9, axis=0) + 1e-3 * changes.std(axis=0)
    scaled = (states - states.mean(axis=0)) / (states.std(axis=0) + 1e-9), changes / (usual + 1e-9)
    return np.hstack(scaled).clip(-4, 4).astype(np.float32)
