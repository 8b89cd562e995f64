"""Training a motion watcher: from logs and their signals to a network's weights."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes.spinal import MAX_RATE_ERROR
from mcg.watching._backend import Columns, Source, Trained
from mcg.watching.footage import read_signal
from mcg.watching.motion._backend import predict, readable_bits
from mcg.watching.motion._features import PHASES, standardised, standardiser
from mcg.watching.motion._log import MotionLog
from mcg.watching.motion._matching import Match, Recording, match_signals

_MAX_COLUMNS = 256  # Each column makes six of the network's inputs.
_MIN_STEPS = 1000  # The different steps of their signals that the recordings must show.
_HELD_OUT_ROWS = 100  # Rows are held out in blocks of so many, as neighbours share their inputs.
_HELD_OUT_EVERY = 7  # One block in so many is held out.


def train_motion(
    recordings: Sequence[tuple[PathLike, PathLike]],
    columns: Columns,
    body: str | None,
    rate: float,
    seed: int,
    progress: bool,
) -> Trained:
    """Match each log with its signal, and fit a network. `rate` is in steps a second."""
    signals = _signals([path for _, path in recordings])
    sources = [Source(path, columns=columns, body=body) for path, _ in recordings]
    logs, features = _logs(sources, rate)
    scales = standardiser(np.vstack([each[::PHASES] for each in features]))
    played = [Recording(*standardised(features.pop(0), scales), x) for x in signals]
    found = match_signals(played)
    matches = [match for match in found if match]
    if len(matches) < len(found):
        raise _mismatch(recordings, found, rate, all(log.is_timed for log in logs))
    tensors, bits = _fit(played, matches, seed, progress)
    config = {
        "kind": "motion",
        "dimensions": signals[0].shape[1],
        "rate": round(rate * float(np.median([match.rate for match in matches])), 4),
        "columns": logs[0].column_names,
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
    return Trained(bits, config, tensors | {"scales": scales})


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
    if len(first.column_names) > _MAX_COLUMNS:
        raise McgError(
            f"{paths[0]} has {len(first.column_names):,} columns of numbers, and a watcher takes "
            f"at most {_MAX_COLUMNS}; choose them with --columns"
        )
    logs = [first, *(MotionLog(each, first.column_names, first.has_pose) for each in sources[1:])]
    features = [log.training_features(rate) for log in logs]
    for path, each in zip(paths, features, strict=True):
        if not len(each) or not np.isfinite(each).all(axis=(1, 2, 3)).any():
            what = "a moving pose with a unit quaternion, and " * first.has_pose
            raise McgError(f"{path} has no span of time with {what}numbers in all its columns")
    return logs, features


def _mismatch(
    recordings: Sequence[tuple[PathLike, PathLike]],
    matches: list[Match | None],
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
        f"{refused}: the robot played another; or {clock}; or the noise is too weak to show "
        "in these columns in so short a time"
    )


def _fit(
    recordings: list[Recording], matches: list[Match], seed: int, progress: bool
) -> tuple[dict[str, np.ndarray], float]:
    """Return the network's weights, and the readable bits a step of those that are held out."""
    from mcg.watching.motion._fitting import fit  # It needs PyTorch.

    pairs = list(zip(recordings, matches, strict=True))
    values = np.vstack([each.values[match.frames] for each, match in pairs])
    signal = np.vstack([each.signal[match.rows] for each, match in pairs])
    seen = np.hstack([each.seen[match.frames] for each, match in pairs])
    # By the signal's row, so that a signal that is played twice is not on both sides.
    blocks = np.hstack([match.rows for match in matches]) // _HELD_OUT_ROWS
    held_out = seen & (blocks % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2)
    count = len(np.unique(signal[seen], axis=0))
    if count < _MIN_STEPS or not held_out.any():
        raise McgError(
            f"the recordings show {count:,} different steps of their signals, and training takes "
            f"at least {_MIN_STEPS:,}; record for longer"
        )
    with tqdm(None, "Learning", unit=" rounds", leave=False, disable=not progress) as bar:

        def score(tensors: dict[str, np.ndarray]) -> float:
            bar.update()
            gaussians = predict(tensors, values, spacing=1)
            return readable_bits(gaussians[held_out], signal[held_out])

        return fit(values, signal, seen & ~held_out, score, seed)
