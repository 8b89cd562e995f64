"""The file of a signal, which a robot's controller plays and a watcher is trained on."""

from itertools import islice

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file
from mcg.codes.spinal import PERIOD
from mcg.watching.footage._log import Log

SIGNAL_BOUND = 3.0
"""A signal is clipped to this. The code's outermost cells begin at 2.66, so no byte changes."""

SIGNAL_DECIMALS = 5
"""A signal is rounded to so many, so that its file holds it exactly."""

MAX_SIGNAL_DIMENSIONS = 256
"""The most numbers in a step."""

MAX_SIGNAL_VALUES = PERIOD * MAX_SIGNAL_DIMENSIONS
"""The most numbers in all, which is enough for a whole cycle."""


def write_signal(noise: Floats, path: PathLike) -> None:
    """Write a header, and then a row for each step. `noise` has shape (steps, dimensions)."""
    header = ",".join(f"signal_{index}" for index in range(noise.shape[1]))
    with atomic_file(path) as file:
        np.savetxt(file, noise, f"%.{SIGNAL_DECIMALS}f", ",", header=header, comments="")


def read_signal(path: PathLike) -> Floats:
    """Read what `write_signal` wrote, shape (steps, dimensions)."""
    noise = np.array([row for _, row in islice(Log(path), MAX_SIGNAL_VALUES)])
    if not np.isfinite(noise).all():
        raise McgError(f"{path} is not a whole signal, as some of its numbers are missing")
    slack = 0.1 + 4 / np.sqrt(len(noise))
    if np.abs(noise).max() > 2 * SIGNAL_BOUND or np.abs(noise.std(axis=0) - 1).max() > slack:
        raise McgError(
            f"{path} is not standard normal noise; give the file from `mcg signal` as it was "
            "written, not scaled and with no other columns"
        )
    return noise
