"""Training a watcher from recordings of a robot, with no simulator."""

import math
import warnings
from collections.abc import Sequence

from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes.spinal import PERIOD, bits_needed
from mcg.watching._watcher import FOLDERS, Watcher, watcher_of
from mcg.watching.footage.logs import split_columns
from mcg.watching.motion import train_motion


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
    if folder is not None:
        FOLDERS.check_output(folder, overwrite)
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
