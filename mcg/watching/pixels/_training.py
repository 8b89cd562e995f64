"""Training a pixel watcher by simulation."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents.spaces import columns_of, layout_of, numbers_of
from mcg.envs import GameSetup
from mcg.watching._backend import Trained
from mcg.watching._playing import Clip, Simulated, held_out_steps, screen_of, simulate
from mcg.watching.footage import Frame, read_grey_video, write_video
from mcg.watching.pixels._scene import canvas_side, opencv

_SCALE = 0.5  # A game is seen at so much of its size, within these bounds.
_MIN_SIDE = 64  # Of its longer side, in pixels.
_MAX_SIDE = 200  # Likewise.
_STEPS_PER_UPDATE = 10  # One update is made for so many simulated steps.
_TRAIN_TEST_RATIO = 15  # The steps that are trained on for each that is held out.
_CLIP_STEPS = 100  # So many go through the codec together.
_COMPRESSED_SHARE = 0.4  # Of clips.
_CRF_RANGE = (18, 38)  # H.264's loss of quality.
_ZOOM_RANGE = (1.5, 3.0)  # A clip is compressed at so many times the size at which it is seen.
_CLIP_RATE = 25  # Frames a second. Only the codec sees it.
_MAX_STATE_SIZE = 64  # A longer observation is not guessed at in training.


def train_pixels(setup: GameSetup, steps: int, seed: int, progress: bool) -> Trained:
    """Simulate, fit and measure."""
    screen = screen_of(setup)
    longer = max(screen.height, screen.width)
    scale = np.clip(_SCALE * longer, _MIN_SIDE, _MAX_SIDE) / longer
    size = max(round(scale * screen.width), 1), max(round(scale * screen.height), 1)
    side = canvas_side(max(size))
    test_steps = held_out_steps(steps, _TRAIN_TEST_RATIO)
    with tqdm(None, "Playing", steps + test_steps, leave=False, disable=not progress) as bar:
        parts = [
            _play(setup, size, steps, 2 * seed, bar.update),
            _play(setup, size, test_steps, 2 * seed + 1, bar.update),
        ]

    from mcg.watching.pixels._fitting import Play, fit, readable_bits  # It needs PyTorch.

    play, test = (Play.of(*part) for part in parts)
    updates = steps // _STEPS_PER_UPDATE
    with tqdm(None, "Learning", updates, leave=False, disable=not progress) as bar:
        network = fit(play, side, updates, seed, bar.update)
    config = {"kind": "pixels", "screen": screen._asdict(), "canvas": side}
    return Trained(readable_bits(network, test, side, seed), config, network.tensors())


def _play(
    setup: GameSetup, size: tuple[int, int], steps: int, seed: int, on_step: Callable[[], object]
) -> tuple[Simulated, np.ndarray]:
    """Return grey frames of a `size`, a width and a height, and the standardised states."""
    cv2 = opencv()
    state_of, states = _state_reader(setup), []

    def rendered(clip: Clip) -> Iterator[Frame]:
        for step in clip.steps:
            states.append(state_of(step.observation))
            yield np.ascontiguousarray(step.seen)

    def observe(clip: Clip) -> Iterator[np.ndarray]:
        if clip.rng.random() < _COMPRESSED_SHARE:
            greys = _compressed(rendered(clip), clip.folder / "clip.mp4", size, clip.rng)
        else:
            greys = (cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in rendered(clip))
        return (cv2.resize(grey, size, interpolation=cv2.INTER_AREA) for grey in greys)

    simulated = simulate(setup, "video", steps, seed, _CLIP_STEPS, observe, on_step)
    return simulated, _standardised(np.array(states, np.float64))


def _compressed(
    frames: Iterator[Frame], path: Path, size: tuple[int, int], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    cv2 = opencv()
    zoom = rng.uniform(*_ZOOM_RANGE)
    width, height = (2 * round(side * zoom / 2) for side in size)  # H.264 needs even sides.
    resized = (cv2.resize(frame, (width, height)) for frame in frames)
    write_video(resized, path, _CLIP_RATE, crf=int(rng.integers(*_CRF_RANGE)), preset="veryfast")
    return (grey for _, grey in read_grey_video(path, _CLIP_RATE, width * height))


def _state_reader(setup: GameSetup) -> Callable[[Any], list[Any]]:
    """Guessing a short observation speeds learning up. Any other is left out."""
    with suppress(McgError):
        layout = layout_of(setup.game_observations)
        if len(columns_of(layout)) <= _MAX_STATE_SIZE:
            return lambda observation: numbers_of(layout, observation)
    return lambda _: []


def _standardised(states: Floats) -> np.ndarray:
    """Return states beside their changes, each in units of its usual size."""
    states = np.nan_to_num(states, posinf=0, neginf=0)
    changes = np.diff(states, axis=0, append=states[-1:])
    usual = np.quantile(np.abs(changes), 0.9, axis=0) + 1e-3 * changes.std(axis=0)
    scaled = (states - states.mean(axis=0)) / (states.std(axis=0) + 1e-9), changes / (usual + 1e-9)
    return np.hstack(scaled).clip(-4, 4).astype(np.float32)
