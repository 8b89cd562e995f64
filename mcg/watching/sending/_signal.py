"""A broadcast as exploration noise, which any controller can add to its actions."""

from itertools import islice
from numbers import Integral

import numpy as np
from scipy import special

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, check_writable
from mcg.codes import Message
from mcg.codes.spinal import PERIOD
from mcg.watching._packing import KeyLike, pack, secret_of
from mcg.watching.footage.logs import (
    MAX_SIGNAL_DIMENSIONS,
    MAX_SIGNAL_VALUES,
    SIGNAL_BOUND,
    SIGNAL_DECIMALS,
    write_signal,
)
from mcg.watching.playing import broadcast_variates, drawn_seed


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

    A controller plays `policy(observation) + noise_std * signal[step]`. The message repeats all
    the while, and a signal of 65,536 steps can be looped without a seam.

    Args:
        message: Up to 16 KiB, and 1,024 bytes once compressed.
        path: Where to write it as CSV, if anywhere: a header, and then a row for each step.
        dimensions: How many numbers an action has.
        steps: How many control steps it lasts.
        key: A `mcg.stego.Key` or its file. Only its holders can then read or forge the message.
        seed: Fixes where in its cycle the signal starts. None draws one.
    """
    if not isinstance(dimensions, Integral) or not 1 <= dimensions <= MAX_SIGNAL_DIMENSIONS:
        raise McgError(f"dimensions must be from 1 to {MAX_SIGNAL_DIMENSIONS}, not {dimensions}")
    if not isinstance(steps, Integral) or steps < 1:
        raise McgError(f"steps must be a whole number of at least 1, not {steps}")
    if steps * dimensions > MAX_SIGNAL_VALUES:
        raise McgError(
            f"a signal holds at most {MAX_SIGNAL_VALUES:,} numbers; write {PERIOD:,} steps and "
            "loop them"
        )
    if path is not None:
        check_writable(path)
    variates = broadcast_variates(secret_of(key), pack(message), int(dimensions), drawn_seed(seed))
    uniform = np.fromiter(islice(variates, steps), np.dtype((float, (dimensions,))), steps)
    noise = special.ndtri(uniform).clip(-SIGNAL_BOUND, SIGNAL_BOUND).round(SIGNAL_DECIMALS)
    if path is not None:
        write_signal(noise, path)
    return noise
