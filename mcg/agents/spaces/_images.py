"""Images with their channels last, as games give them, or first, as networks take them."""

from typing import Any

import numpy as np


def channels_first(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of an image once its channels are moved to the front."""
    return (shape[2], *shape[:2]) if len(shape) == 3 else shape


def oriented(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Move an image's channels to the front, if that gives it `shape`."""
    values = np.asarray(values)
    needs_transposing = values.shape != shape and channels_first(values.shape) == shape
    return values.transpose(2, 0, 1) if needs_transposing else values
