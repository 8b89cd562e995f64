"""A rigid body's poses, as a path that does not depend on the world's frame."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcg._portable import Floats

# Names such as "pos_x" and "yaw", which suggest a pose.
_POSITION = re.compile(r"(.*[\W_]|[tp]|pos)?x([\W_].*)?")
_ANGLE = re.compile(r"(.*[\W_])?(yaw|heading|r_?z|q_?w)([\W_].*)?")
_SAMPLE_ROWS = 1000  # About so many are searched for a quaternion.
_LENGTH_TOLERANCE = 0.01  # Of a unit quaternion that is noisy or rounded.


def looks_like_a_pose(column_names: Sequence[str], rows: Floats) -> bool:
    """Say whether columns are named like a position and an angle, or hold a unit quaternion.

    `rows` has shape (rows, columns). A quaternion counts if there is room for a position too.
    """
    if any(map(_POSITION.fullmatch, column_names)) and any(map(_ANGLE.fullmatch, column_names)):
        return True
    if rows.shape[1] < 7:
        return False
    fours = sliding_window_view(rows[:: len(rows) // _SAMPLE_ROWS + 1].clip(-2, 2), 4, axis=1)
    is_unit = np.abs(np.linalg.norm(fours, axis=2) - 1) < _LENGTH_TOLERANCE
    # One-hot columns have unit length too, and a lost pose is NaN.
    is_candidate = np.isfinite(fours).all(axis=2) & (fours % 1 != 0).any(axis=2)
    votes = (is_unit & is_candidate).sum(axis=0)
    return bool((votes > np.maximum(0.9 * is_candidate.sum(axis=0), 0.1 * len(fours))).any())


def are_tracked(poses: Floats) -> np.ndarray:
    """Say which poses are measurements. A tracker that loses the body writes zeros, or freezes."""
    lengths = np.linalg.norm(poses[:, 3:].clip(-2, 2), axis=1)
    has_moved = np.append(True, (poses[1:] != poses[:-1]).any(axis=1))
    return np.isfinite(poses).all(axis=1) & (np.abs(lengths - 1) < 0.1) & has_moved


def body_path(poses: Floats) -> Floats:
    """Sum each move and turn in the body's own frame: shape (poses, 7) becomes (poses, 6).

    Its derivative is the body's linear and angular velocity, which is the same wherever the body
    is, whichever way it faces, whichever axis is up, and for either sign of a quaternion.
    """
    from scipy.spatial.transform import Rotation

    turns = Rotation.from_quat(poses[:, 3:])
    to_body = turns[:-1].inv()
    moves = to_body.apply(np.diff(poses[:, :3], axis=0)), (to_body * turns[1:]).as_rotvec()
    return np.vstack([np.zeros(6), np.hstack(moves).cumsum(axis=0)])
