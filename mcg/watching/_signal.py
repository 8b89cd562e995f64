"""A broadcast as exploration noise, which any controller can add to its actions."""

from itertools import islice
from numbers import Integral

import numpy as np
from scipy import special

from mcg._errors import McgError
from mcg._files import PathLike, atomic_file, check_writable
from mcg.codes import Message
from mcg.codes.spinal import PERIOD
from mcg.portable import Floats
from mcg.watching._broadcaster import broadcast_numbers, drawn_seed
from mcg.watching._packing import KeyLike, pack, secret_of
from mcg.watching.footage import Log

SIGNAL_BOUND = 3.0  # The code's outermost cells begin at 2.66, so clipping here changes no byte.
MAX_DIMENSIONS = 256
_DECIMALS = 5
_MAX_NUMBERS = PERIOD * MAX_DIMENSIONS


def signal(
    message: Message,
    path: PathLike | None = None,
    *,
    dimensions: int,
    steps: int,
    key: KeyLike = None,
    seed: int | None = None,
) -> Floats:
    """Return a message as standard normal noise, clipped to ±3, of shape (steps, dimensions).

    A controller plays `policy(observation) + deviation * signal[step]`. The message repeats all the
    while, and a signal of 65,536 steps can be looped without a seam.

    Args:
        message: Up to 16 KiB, and 1,024 bytes once compressed.
        path: Where to write it as CSV, if anywhere: a header, and then a row for each step.
        dimensions: How many numbers an action has.
        steps: How many control steps it lasts.
        key: A `mcg.stego.Key` or its file. Only its holders can then read or forge the message.
        seed: Fixes where in its cycle the signal starts. None draws one.
    """
    if not isinstance(dimensions, Integral) or not 1 <= dimensions <= MAX_DIMENSIONS:
        raise McgError(f"dimensions must be from 1 to {MAX_DIMENSIONS}, not {dimensions}")
    if not isinstance(steps, Integral) or steps < 1:
        raise McgError(f"steps must be a whole number of at least 1, not {steps}")
    if steps * dimensions > _MAX_NUMBERS:
        raise McgError(
            f"a signal holds at most {_MAX_NUMBERS:,} numbers; write {PERIOD:,} steps and loop them"
        )
    if path is not None:
        check_writable(path)
    numbers = broadcast_numbers(secret_of(key), pack(message), int(dimensions), drawn_seed(seed))
    uniform = np.fromiter(islice(numbers, steps), np.dtype((float, (dimensions,))), steps)
    noise = special.ndtri(uniform).clip(-SIGNAL_BOUND, SIGNAL_BOUND).round(_DECIMALS)
    if path is not None:
        header = ",".join(f"signal_{place}" for place in range(dimensions))
        with atomic_file(path) as file:
            np.savetxt(file, noise, f"%.{_DECIMALS}f", ",", header=header, comments="")
    return noise


def read_signal(path: PathLike) -> Floats:
    """Read what `signal` wrote, shape (steps, dimensions)."""
    noise = np.array([row for _, row in islice(Log(path), _MAX_NUMBERS)])
    if not np.isfinite(noise).all():
        raise McgError(f"{path} is not a whole signal, as some of its numbers are missing")
    slack = 0.1 + 4 / np.sqrt(len(noise))
    if np.abs(noise).max() > 2 * SIGNAL_BOUND or np.abs(noise.std(axis=0) - 1).max() > slack:
        raise McgError(
            f"{path} is not standard normal noise; give the file from `mcg signal` as it was "
            "written, not scaled by the deviation and with no other columns"
        )
    return noise
