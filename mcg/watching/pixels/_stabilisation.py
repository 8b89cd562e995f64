"""Removing camera shake, which would otherwise be the strongest motion in the picture.

Corners of a reference frame (Shi and Tomasi, 1994) are followed by the Lucas-Kanade method, and
random sample consensus fits a homography to those that agree. Each frame is compared with the
reference and not with its neighbour, so that small errors do not add up.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mcg._portable import Floats
from mcg.watching.pixels._canvas import opencv, project

_CORNERS = 120  # The most that are followed.
_MIN_CORNERS = 12  # Fewer give no homography that can be trusted.
_TOLERANCE = 1.0  # In pixels. A corner that strays further from the others moves by itself.
_PROBES = 7  # So many pairs of frames tell whether the camera moves at all.
_STILL = 0.06  # In pixels a frame. A camera that moves less is taken to be still.
_MIN_AREA = 0.2  # Of the picture's area. Corners that span less may all be on one moving thing.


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
        corners = opencv().goodFeaturesToTrack(frame, _CORNERS, 0.01, max(frame.shape) / 40)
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
