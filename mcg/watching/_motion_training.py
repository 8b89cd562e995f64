"""Training a watcher from recordings of a robot, with no simulator."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.codes.spinal import MAX_RATE_ERROR, PERIOD, bits_needed
from mcg.portable import Floats, checked_seed
from mcg.watching import motion
from mcg.watching._kinds import Source
from mcg.watching._motion_log import MotionLog
from mcg.watching._signal import read_signal
from mcg.watching._watcher import FOLDERS, Watcher
from mcg.watching.footage import split_columns

_MAX_COLUMNS, _MIN_STEPS = 256, 1000
_HELD_OUT_ROWS, _HELD_OUT_EVERY = 100, 7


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
        columns: Those that an observer will have: names, places from 1, or ranges. The default is
            the pose of a known export, and otherwise all numbers but times and an index.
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
    if folder is not None:
        FOLDERS.check_output(folder, overwrite)
    signals = _signals([path for _, path in recordings])
    sources = [Source(path, columns=split_columns(columns), body=body) for path, _ in recordings]
    logs, features = _logs(sources, rate)
    scales = motion.standardiser(np.vstack([each[:: motion.PHASES] for each in features]))
    played = [motion.Recording(*motion.standardised(features.pop(0), scales), x) for x in signals]
    found = motion.match_signals(played)
    matches = [match for match in found if match]
    if len(matches) < len(found):
        raise _mismatch(recordings, found, rate, all(log.is_timed for log in logs))
    tensors, bits = _fit(played, matches, seed, progress)
    about = {
        "kind": "motion",
        "dimensions": signals[0].shape[1],
        "rate": round(rate * float(np.median([match.rate for match in matches])), 4),
        "columns": logs[0].titles,
        "pose": logs[0].has_pose,
        "training": {
            "recordings": [
                {
                    "name": Path(path).name,
                    "seconds": round(len(match.frames) / (rate * match.rate), 1),
                    "offset": round(match.offset),
                    "rate": round(rate * match.rate, 4),
                }
                for (path, _), match in zip(recordings, matches, strict=True)
            ],
            "seed": seed,
        },
    }
    watcher = Watcher("states", round(max(bits, 0.0), 4), about, tensors | {"scales": scales})
    if folder is not None:
        watcher.save(folder)
    if watcher.bits * PERIOD < bits_needed(0):
        warnings.warn(
            "the watcher reads too little for any message; record for longer, or with a greater "
            "deviation",
            stacklevel=2,
        )
    return watcher


def _signals(paths: list[PathLike]) -> list[Floats]:
    signals = [read_signal(path) for path in paths]
    for path, each in zip(paths, signals, strict=True):
        if each.shape[1] != signals[0].shape[1]:
            raise McgError(
                f"{path} has {each.shape[1]} dimensions, and {paths[0]} has {signals[0].shape[1]}"
            )
    return signals


def _logs(sources: list[Source], rate: float) -> tuple[list[MotionLog], list[np.ndarray]]:
    """Open each log with the columns of the first, and return them with their features."""
    paths = [source.path for source in sources]
    first = MotionLog(sources[0])
    if len(first.titles) > _MAX_COLUMNS:
        raise McgError(
            f"{paths[0]} has {len(first.titles):,} columns of numbers, and a watcher takes at most "
            f"{_MAX_COLUMNS}; choose them with --columns"
        )
    logs = [first, *(MotionLog(each, first.titles, first.has_pose) for each in sources[1:])]
    features = [log.training_features(rate) for log in logs]
    for path, each in zip(paths, features, strict=True):
        if not len(each) or not np.isfinite(each).all(axis=(1, 2, 3)).any():
            what = "a moving pose with a unit quaternion, and " * first.has_pose
            raise McgError(f"{path} has no stretch of time with {what}numbers in all its columns")
    return logs, features


def _mismatch(
    recordings: Sequence[tuple[PathLike, PathLike]],
    matches: list[motion.Match | None],
    rate: float,
    are_timed: bool,
) -> McgError:
    pairs = (pair for pair, match in zip(recordings, matches, strict=True) if not match)
    refused = "; ".join(f"{log} does not match its signal {signal}" for log, signal in pairs)
    if any(matches):
        return McgError(f"{refused}: the robot played another, or for less than half of the log")
    clock = (
        f"the controller's rate is not within {MAX_RATE_ERROR:.0%} of {rate:g} Hz"
        if are_timed
        else "a row is not a step, as it must be without a time column"
    )
    return McgError(
        f"{refused}: the robot played another; or {clock}; or the deviation is too small to show "
        "in these columns in so short a time"
    )


def _fit(
    recordings: list[motion.Recording], matches: list[motion.Match], seed: int, progress: bool
) -> tuple[dict[str, np.ndarray], float]:
    """Return the network's weights, and the readable bits a step of those that are held out."""
    pairs = list(zip(recordings, matches, strict=True))
    values = np.vstack([each.values[match.frames] for each, match in pairs])
    signal = np.vstack([each.signal[match.rows] for each, match in pairs])
    seen = np.hstack([each.seen[match.frames] for each, match in pairs])
    # By the signal's row, so that a signal that is played twice is not on both sides.
    blocks = np.hstack([match.rows for match in matches]) // _HELD_OUT_ROWS
    held_out = seen & (blocks % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2)
    if (count := len(np.unique(signal[seen], axis=0))) < _MIN_STEPS or not held_out.any():
        raise McgError(
            f"the recordings show {count:,} different steps of their signals, and training takes "
            f"at least {_MIN_STEPS:,}; record for longer"
        )
    with tqdm(None, "Learning", unit=" rounds", leave=False, disable=not progress) as bar:

        def score(tensors: dict[str, np.ndarray]) -> float:
            bar.update()
            gaussians = motion.predict(tensors, values, spacing=1)
            return motion.readable_bits(gaussians[held_out], signal[held_out])

        return motion.fit(values, signal, seen & ~held_out, score, seed)
