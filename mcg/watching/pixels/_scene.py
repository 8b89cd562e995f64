"""A segment of video, held still, from which a canvas can be drawn at any pose.

What a shaking camera loses from view stays as it was last seen, or else it would count as motion.
"""

import math
from collections.abc import Sequence

import numpy as np

from mcg._portable import Floats
from mcg.watching.pixels._canvas import CORNERS, draw, opencv, placed, project
from mcg.watching.pixels._patches import Greys
from mcg.watching.pixels._stabilisation import camera_motion

_COARSE_SIDE = 240  # Motion is looked for in pictures no larger.
_FLICKER = 3  # In grey levels. Noise and compression change a still picture by about so much.


class Scene:
    """Grey frames of one size. Poses are in the pixels of the first.

    Attributes:
        shape: A frame's height and width.
    """

    def __init__(self, frames: Sequence[np.ndarray]) -> None:
        cv2 = opencv()
        self.shape: tuple[int, int] = frames[0].shape
        self._pyramids = [[frame] for frame in frames]
        self._motions = camera_motion(frames)
        level = max(math.ceil(math.log2(max(self.shape) / _COARSE_SIDE)), 0)
        self._coarseness, before = 2**level, self._steadied(0, level, None)
        self._changes = np.empty((len(frames) - 1, *before.shape), np.uint8)
        self._motion = np.zeros(before.shape, np.float32)
        for index, change in enumerate(self._changes):
            after = self._steadied(index + 1, level, before)
            cv2.absdiff(before, after, change)
            cv2.subtract(change, _FLICKER + 2 * round(cv2.mean(change)[0]), change)
            cv2.accumulateSquare(change, self._motion)
            before = after

    def changes(self, pose: Floats | None = None) -> Floats:
        """Return the squared change from each frame to the next, in a canvas or everywhere."""
        cv2, changes = opencv(), self._changes
        if pose is not None:
            corners = project(pose, np.sign(CORNERS)) / self._coarseness
            (left, top), (right, bottom) = (
                bound.clip(0, 2**20).astype(int) for bound in (corners.min(0), corners.max(0) + 1)
            )
            changes = changes[:, top:bottom, left:right]
        return np.array([cv2.norm(each, cv2.NORM_L2SQR) if each.size else 0 for each in changes])

    def around_motion(self, radius: float) -> Floats:
        """Return the upright pose of a given half-side that takes in the most motion, centred."""
        cv2, reach = opencv(), max(round(radius / self._coarseness), 1)
        motion = np.sqrt(self._motion)  # A faint but wide motion counts beside a bright spot.
        motion = (motion - 2 * np.median(motion)).clip(0) + 1e-6
        held = cv2.blur(motion, (2 * reach + 1, 2 * reach + 1), borderType=cv2.BORDER_CONSTANT)
        row, column = np.argwhere(held >= 0.99 * held.max()).mean(axis=0).round().astype(int)
        top, left = max(row - reach, 0), max(column - reach, 0)
        inside = motion[top : row + reach + 1, left : column + reach + 1] ** 2
        x, y = left + _midrange(inside.sum(axis=0)), top + _midrange(inside.sum(axis=1))
        return placed(x * self._coarseness, y * self._coarseness, radius)

    def canvases(self, pose: Floats, frames: Floats, side: int) -> Greys:
        """Draw some frames on a canvas. A fraction stands for a blend of two frames."""
        area = opencv().contourArea(project(pose, CORNERS).astype(np.float32))
        reduction = math.sqrt(area) / (np.ptp(CORNERS) * side / 2)
        level = int(np.clip(math.log2(reduction + 1e-9) + 0.6, 0, 6))
        shrink = placed(0, 0, 0.5**level)
        drawn, latest = np.empty((len(frames), side, side), np.uint8), np.empty((side, side), "u1")

        def view(index: int, is_first: bool = False) -> np.ndarray:
            moved = pose if self._motions is None else self._motions[index] @ pose
            keeps = self._motions is not None and not is_first
            draw(self._level(index, level), shrink @ moved, latest, keep_unseen=keeps)
            return latest

        for index, (canvas, frame) in enumerate(zip(drawn, frames, strict=True)):
            canvas[:] = view(int(frame), is_first=not index)
            share = frame % 1
            if share:
                opencv().addWeighted(canvas, 1 - share, view(int(frame) + 1), share, 0, canvas)
        return drawn

    def _level(self, index: int, level: int) -> np.ndarray:
        """Return a frame that is halved so many times. Drawing from it does not alias."""
        pyramid = self._pyramids[index]
        while len(pyramid) <= level:
            pyramid.append(opencv().pyrDown(pyramid[-1]))
        return pyramid[level]

    def _steadied(self, index: int, level: int, before: np.ndarray | None) -> np.ndarray:
        """Return a frame as the first would show it, given the one `before` it."""
        cv2, picture = opencv(), self._level(index, level)
        if self._motions is None or before is None:
            return picture
        matrix = placed(0, 0, 0.5**level) @ self._motions[index] @ placed(0, 0, 2**level)
        flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, picture.shape[::-1]
        return cv2.warpPerspective(
            picture, matrix, size, before.copy(), flags, cv2.BORDER_TRANSPARENT
        )


def _midrange(masses: Floats) -> float:
    """Return the middle of where nearly all of the mass lies."""
    return float(np.searchsorted(masses.cumsum(), masses.sum() * np.array([0.03, 0.97])).mean())
