"""The canvas: a small square picture with the game in its middle, which is what a network sees.

A pose is a homography from the canvas to a picture. In it, the canvas runs from -1 to 1.
"""

from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import missing_extra

MARGIN = 1.12
"""The canvas's side over the game's longer side."""

CORNERS = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]]) * 0.6
"""The four points of a canvas whose displacements stand for a homography."""


def opencv() -> Any:
    """Return the module `cv2`."""
    try:
        import cv2
    except ImportError as error:
        raise missing_extra("finding a game in a picture", "video") from error
    return cv2


def canvas_side(longer_side: int) -> int:
    """Return the side of the canvas that holds a game of some size, in pixels. It is even."""
    return 2 * round(MARGIN * longer_side / 2)


def placed(x: float, y: float, radius: float) -> Floats:
    """Return the pose of an upright canvas that is centred on a point, with half-side `radius`."""
    return np.array([[radius, 0, x], [0, radius, y], [0, 0, 1.0]])


def filling(height: int, width: int) -> Floats:
    """Return the pose of a game that just fills a picture."""
    return placed((width - 1) / 2, (height - 1) / 2, MARGIN * max(height, width) / 2)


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
