"""Motion patches: the few small squares of a picture in which the most moves.

Most of a game's picture stands still, so a network that sees only these squares costs a tenth of a
convolutional one. Stored watchers rest on everything in this file.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._portable import kernel

Greys = NDArray[np.uint8]
"""Grey pictures, of shape (frames, height, width)."""

SIDE = 12
"""A patch's side, in pixels."""

COUNT = 12
"""The patches of a step."""

SPAN = 4
"""The consecutive frames in a patch."""

ORIENTATIONS = 8
"""Four quarter turns, and then their mirror images."""

_CELL = 2  # Motion is summed over squares of this side.
_APART = 2  # In cells. No other patch is centred this near to one.


class Patches(NamedTuple):
    """The motion patches of some steps, strongest first. Leading axes are free.

    Attributes:
        pixels: Bytes of shape (..., COUNT, SPAN, SIDE, SIDE), from one frame before the step's.
        centres: Their centres' x and y, shape (..., COUNT, 2), from -1 to 1 across the picture.
    """

    pixels: np.ndarray
    centres: np.ndarray

    def turned(self, orientation: int) -> "Patches":
        """Return the patches that the picture would have in one of the `ORIENTATIONS`."""
        pixels = np.rot90(self.pixels, orientation % 4, axes=(-2, -1))
        pixels = pixels[..., ::-1] if orientation >= 4 else pixels
        centres = self.centres @ turn(orientation)[:2, :2].T.astype(np.float32)
        return Patches(np.ascontiguousarray(pixels), centres)


def turn(orientation: int) -> np.ndarray:
    """Return the homography that puts a picture in one of the `ORIENTATIONS`, about its centre."""
    quarter = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    mirror = np.diag([-1.0 if orientation >= 4 else 1.0, 1, 1])
    return mirror @ np.linalg.matrix_power(quarter, orientation % 4)


def motion_patches(frames: Greys) -> Patches:
    """Cut patches from square frames, for each but the first one and the last two."""
    steps, side = len(frames) - SPAN + 1, frames.shape[1]
    pixels = np.empty((steps, COUNT, SPAN, SIDE, SIDE), np.uint8)
    centres = np.empty((steps, COUNT, 2), np.float32)
    _cut(np.ascontiguousarray(frames), pixels, centres)
    return Patches(pixels, centres * np.float32(2 / side) - 1)


@kernel
def _cut(frames: Greys, pixels: np.ndarray, centres: np.ndarray) -> None:
    side = frames.shape[1]
    cells = side // _CELL
    recent = np.zeros((SPAN - 1, cells, cells), np.int32)
    total, motion = np.zeros((cells, cells), np.int32), np.zeros((cells, cells), np.int32)
    peaks, line = np.zeros(cells, np.int32), np.zeros(side, np.int32)
    for frame in range(1, len(frames)):
        _replace(recent[frame % (SPAN - 1)], total, frames[frame - 1], frames[frame], line)
        step = frame - SPAN + 1
        if step < 0:
            continue
        for row in range(1, cells - 1):
            above, level, below, smooth = total[row - 1], total[row], total[row + 1], motion[row]
            for column in range(cells):
                line[column] = above[column] + 2 * level[column] + below[column]
            for column in range(cells - 2):
                smooth[column + 1] = line[column] + 2 * line[column + 1] + line[column + 2]
            peaks[row] = _most(smooth)
        for index in range(COUNT):
            row = int(peaks.argmax())
            column = motion[row].argmax()
            for near in range(max(row - _APART, 0), min(row + _APART + 1, cells)):
                for across in range(max(column - _APART, 0), min(column + _APART + 1, cells)):
                    motion[near, across] = 0
                peaks[near] = _most(motion[near])
            top = min(max(_CELL * row + (_CELL - SIDE) // 2, 0), side - SIDE)
            left = min(max(_CELL * column + (_CELL - SIDE) // 2, 0), side - SIDE)
            centres[step, index, 0], centres[step, index, 1] = left + SIDE / 2, top + SIDE / 2
            for offset in range(SPAN):
                for y in range(SIDE):
                    source, target = frames[step + offset, top + y, left:], pixels[step, index]
                    for x in range(SIDE):
                        target[offset, y, x] = source[x]


@kernel
def _replace(
    oldest: np.ndarray, total: np.ndarray, before: Greys, after: Greys, line: np.ndarray
) -> None:
    """Put the squared change between two frames in the place of the oldest in a running total."""
    for row in range(len(total)):
        a, b, c, d = before[2 * row], after[2 * row], before[2 * row + 1], after[2 * row + 1]
        for x in range(len(line)):
            upper, lower = np.int32(a[x]) - np.int32(b[x]), np.int32(c[x]) - np.int32(d[x])
            line[x] = upper * upper + lower * lower
        old, sums = oldest[row], total[row]
        for column in range(len(sums)):
            energy = line[2 * column] + line[2 * column + 1]
            sums[column] += energy - old[column]
            old[column] = energy


@kernel
def _most(values: np.ndarray) -> np.int32:
    most = np.int32(0)
    for index in range(len(values)):
        most = max(most, values[index])
    return most
