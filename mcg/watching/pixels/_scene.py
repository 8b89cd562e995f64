"""A scene: a segment of video, held still, from which a canvas can be drawn at any pose.

The canvas is a small square picture with the game in its middle, which is what a network sees. A
pose is a homography from the canvas, which runs from -1 to 1, to a picture.

Camera shake would be the strongest motion in the picture. So corners of a reference frame (Shi and
Tomasi, 1994) are followed by the Lucas-Kanade method, and random sample consensus fits a homography
to those that agree. Each frame is compared with the reference and not with its neighbour, so that
small errors do not add up. What the camera loses from view stays as it was last seen.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import missing_extra
from mcg.watching.pixels._patches import Greys

_COARSE_SIDE = 240  # Motion is looked for in pictures no larger.
_FLICKER = 3  # In grey levels. Noise and compression change a still picture by about so much.

_MARGIN = 1.12
"""The canvas's side over the game's longer side."""

CORNERS = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]]) * 0.6
"""The four points of a canvas whose displacements stand for a homography."""

_MAX_CORNERS = 120  # The most that are followed.
_MIN_CORNERS = 12  # Fewer give no homography that can be trusted.
_TOLERANCE = 1.0  # In pixels. A corner that strays further from the others moves by itself.
_PROBES = 7  # So many pairs of frames tell whether the camera moves at all.
_STILL = 0.06  # In pixels a frame. A camera that moves less is taken to be still.
_MIN_AREA = 0.2  # Of the picture's area. Corners that span less may all be on one moving thing.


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


def opencv() -> Any:
    """Return the module `cv2`."""
    try:
        import cv2
    except ImportError as error:
        raise missing_extra("finding a game in a picture", "video") from error
    return cv2


def canvas_side(longer_side: int) -> int:
    """Return the side of the canvas that holds a game of some size, in pixels. It is even."""
    return 2 * round(_MARGIN * longer_side / 2)


def placed(x: float, y: float, radius: float) -> Floats:
    """Return the pose of an upright canvas that is centred on a point, with half-side `radius`."""
    return np.array([[radius, 0, x], [0, radius, y], [0, 0, 1.0]])


def filling(height: int, width: int) -> Floats:
    """Return the pose of a game that just fills a picture."""
    return placed((width - 1) / 2, (height - 1) / 2, _MARGIN * max(height, width) / 2)


def displaced(offsets: Floats) -> Floats:
    """Return the homography that moves the `CORNERS` by offsets of shape (4, 2)."""
    points = np.array([CORNERS, CORNERS + offsets], np.float32)
    return opencv().getPerspectiveTransform(*points)


def project(homography: Floats, points: np.ndarray) -> Floats:
    """Apply a homography to points of shape (points, 2)."""
    moved = points @ homography[:, :2].T + homography[:, 2]
    return moved[:, :2] / moved[:, 2:]


def draw(picture: np.ndarray, pose: Floats, canvas: np.ndarray, keep_unseen: bool = False) -> None:
    """Fill a square canvas from a grey picture.

    Beyond the picture's edge, that edge goes on, or with `keep_unseen` the canvas stays as it is.
    """
    cv2, side = opencv(), len(canvas)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    border = cv2.BORDER_TRANSPARENT if keep_unseen else cv2.BORDER_REPLICATE
    matrix = pose @ placed(1 / side - 1, 1 / side - 1, 2 / side)
    cv2.warpPerspective(picture, matrix, (side, side), canvas, flags, border)


def camera_motion(frames: Sequence[np.ndarray]) -> Floats | None:
    """Return homographies from the first frame, shape (frames, 3, 3), or None without shake."""
    if not _shakes(frames):
        return None
    reference, to_reference, since = _Reference(frames[0]), np.eye(3), np.eye(3)
    motions = [since]
    for before, frame in pairwise(frames):
        found = reference.find(frame, since)
        if found is None:  # The scene has changed too much.
            reference, to_reference = _Reference(before), motions[-1]
            found = reference.find(frame, np.eye(3))
        since = np.eye(3) if found is None else found
        motions.append(since @ to_reference)
    return np.array(motions)


def _shakes(frames: Sequence[np.ndarray]) -> bool:
    shifts = [0.0]
    for index in np.unique(np.linspace(0, len(frames) - 3, _PROBES).astype(int).clip(0)):
        reference = _Reference(frames[index])
        found = reference.find(frames[min(index + 2, len(frames) - 1)], np.eye(3))
        moved = 0 if found is None else project(found, reference.corners) - reference.corners
        shifts.append(float(np.median(np.abs(moved))) / 2)
    return bool(np.median(shifts) > _STILL)


class _Reference:
    """A frame whose corners are looked for in others."""

    def __init__(self, frame: np.ndarray) -> None:
        corners = opencv().goodFeaturesToTrack(frame, _MAX_CORNERS, 0.01, max(frame.shape) / 40)
        self._frame = frame
        self.corners = np.empty((0, 2), np.float32) if corners is None else corners.reshape(-1, 2)

    def find(self, frame: np.ndarray, guess: Floats) -> Floats | None:
        """Return the homography to a frame, if enough corners agree on one."""
        cv2, least = opencv(), max(_MIN_CORNERS, len(self.corners) / 3)
        if len(self.corners) < least:
            return None
        start = project(guess, self.corners).astype(np.float32)
        options = {"winSize": (13, 13), "maxLevel": 2, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
        ends, seen, _ = cv2.calcOpticalFlowPyrLK(self._frame, frame, self.corners, start, **options)
        seen = seen.ravel() > 0
        if seen.sum() < least:
            return None
        corners = self.corners[seen]
        found, agree = cv2.findHomography(corners, ends[seen], cv2.RANSAC, _TOLERANCE, maxIters=200)
        if found is None or agree.sum() < least:
            return None
        area = cv2.contourArea(cv2.convexHull(corners[agree.ravel() > 0]))
        return found if area > _MIN_AREA * frame.size else None
