"""Training a watcher of any kind: by simulating a game, or from recordings of a robot."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, sole_writer
from mcg.agents.spaces import columns_of, layout_of
from mcg.codes.spinal import PERIOD, bits_needed
from mcg.envs import GameLike, GameSetup
from mcg.watching._backend import NO_TRACKER_FOR_STATES, Tracker
from mcg.watching._playing import View, identify
from mcg.watching._watcher import FOLDERS, Watcher, watcher_of
from mcg.watching.features import TrackerLike, built_in_tracker, train_features
from mcg.watching.footage import split_columns
from mcg.watching.motion import train_motion
from mcg.watching.pixels import train_pixels

DEFAULT_NOISE = 0.25
"""The most noise in states, as a share of each column's standard deviation."""

_DEFAULT_STEPS = 100_000  # For states, or a tracker's numbers.
# Raw frames are held in memory, and each takes longer to learn from.
_DEFAULT_PIXEL_STEPS = 50_000
_MIN_STEPS = 1000  # Fewer would not fill a few batches.


def train_watcher(
    game: GameLike,
    folder: PathLike | None = None,
    *,
    view: View,
    agent: Any = None,
    temperature: float | None = None,
    tracker: TrackerLike = None,
    steps: int | None = None,
    observation_noise: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> Watcher:
    """Train a watcher on simulated play, and measure its readable bits on fresh play.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id or an environment.
        folder: Where to save it, if anywhere.
        view: "states" or "video".
        agent: Any form that `mcg.load_agent` takes. The default is the game's own.
        temperature: For a model that is given as `agent`, as in `mcg.load_agent`.
        tracker: Without one, a watcher of video learns from raw pixels. It is a function from a
            frame, of shape (height, width, 3) in bytes, to a few numbers, with NaN for what it
            cannot see. "built-in" stands for CartPole's or Pong's.
        steps: How many to simulate: by default 100,000, or 50,000 for raw pixels. The time taken
            is in proportion.
        observation_noise: For states, the most to expect, as a share of each number's standard
            deviation. The default is 0.25. Discrete numbers get none.
        seed: The same seed repeats the run.
        overwrite: Replace a folder that is not empty.
        progress: Show bars on standard error.
    """
    if view not in get_args(View):
        raise McgError(f"the view is states or video, not {view!r}")
    if steps is None:
        steps = _DEFAULT_PIXEL_STEPS if view == "video" and not tracker else _DEFAULT_STEPS
    if steps < _MIN_STEPS:
        raise McgError(f"steps must be at least {_MIN_STEPS:,}, not {steps}")
    if view == "video" and observation_noise is not None:
        raise McgError("observation noise is for a watcher of states, not of video")
    noise = DEFAULT_NOISE if observation_noise is None else observation_noise
    if not 0 <= noise < math.inf:
        raise McgError(f"noise must be finite and at least 0, not {noise}")
    with _holding(folder, overwrite):
        setup = GameSetup(game, agent, temperature)
        if observation_noise and all(columns_of(layout_of(setup.game_observations))):
            raise McgError(
                f"observation noise is for continuous numbers, and {setup.name} has none"
            )
        if tracker == "built-in":
            tracker = built_in_tracker(setup)
            if not tracker:
                raise McgError(
                    f"{setup.name} has no built-in tracker; leave it out to learn from pixels"
                )
        watcher = train(setup, view, tracker, steps, noise, checked_seed(seed), progress)
        if folder is not None:
            watcher.save(folder)
    cause = why_unusable(watcher)
    if cause:
        warnings.warn(cause, stacklevel=2)
    return watcher


def train_watcher_from_recordings(
    recordings: Sequence[tuple[PathLike, PathLike]],
    folder: PathLike | None = None,
    *,
    rate: float,
    columns: str | Sequence[str | int] | None = None,
    body: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> Watcher:
    """Train a watcher on logs of a robot that played known signals. It needs no game and no key.

    Each log's offset and clock rate are found from its signal, and a log that does not follow its
    signal is refused. A seventh of the steps is held out, to stop training and to measure it.

    Args:
        recordings: Pairs of a log, and the file from `signal` that the robot played in it.
        folder: Where to save the watcher, if anywhere.
        rate: Control steps a second, to within 3%.
        columns: Those that an observer will have: names, positions from 1, or ranges. The default
            is the pose of a known export, and otherwise all numbers but times and an index.
        body: The rigid body or topic to read, in files of poses that have several.
        seed: The same seed repeats the run.
        overwrite: Replace a folder that is not empty.
        progress: Show a bar on standard error.
    """
    if not recordings or any(isinstance(pair, str) or len(pair) != 2 for pair in recordings):
        raise McgError("give at least one recording, as a pair of a log and its signal")
    if not 0 < rate < math.inf:
        raise McgError(f"the rate must be a positive number of steps a second, not {rate}")
    seed = checked_seed(seed)
    with _holding(folder, overwrite):
        trained = train_motion(recordings, split_columns(columns), body, rate, seed, progress)
        watcher = watcher_of("states", trained)
        if folder is not None:
            watcher.save(folder)
    if watcher.bits * PERIOD < bits_needed(0):
        warnings.warn(
            "the watcher reads too little for any message; record for longer, or with stronger "
            "noise",
            stacklevel=2,
        )
    return watcher


def train(
    setup: GameSetup,
    view: View,
    tracker: Tracker | None,
    steps: int,
    noise: float,
    seed: int,
    progress: bool,
) -> Watcher:
    """Simulate, fit and measure."""
    if view == "states" and tracker:
        raise McgError(NO_TRACKER_FOR_STATES)
    noise = noise if view == "states" else 0.0
    agent = {"name": Path(setup.agent.name).name, "fingerprint": setup.fingerprint}
    config = {"game": identify(setup.source), "agent": agent | {"dimensions": setup.dimensions}}
    if view == "video" and not tracker:
        trained = train_pixels(setup, steps, seed, progress)
    else:
        trained = train_features(setup, tracker, steps, noise, seed, progress)
    config |= trained.config | {"training": {"steps": steps, "noise": noise, "seed": seed}}
    return watcher_of(view, trained._replace(config=config))


@contextmanager
def _holding(folder: PathLike | None, overwrite: bool) -> Iterator[None]:
    """Refuse a folder before the work, and keep other runs off it meanwhile."""
    if folder is None:
        if overwrite:
            raise McgError("overwrite needs a folder")
        yield
        return
    with sole_writer(folder):
        FOLDERS.check_output(folder, overwrite)
        yield


def why_unusable(watcher: Watcher) -> str:
    """Say why a watcher could not read even an empty message, or nothing if it could."""
    if watcher.bits * PERIOD >= bits_needed(0):
        return ""
    shown = "frames" if watcher.view == "video" else "observations"
    return (
        f"the watcher reads {watcher.bits:.3f} bits a step, too few for any message: the agent has "
        f"almost no entropy, or the {shown} do not show its actions, or training was too short"
    )
