"""A rigid body's poses, as a path that does not depend on the world's frame."""

import re
from collections.abc import Sequence

import numpy as np

from mcg.portable import Floats

POSE_TITLES = ["tx", "ty", "tz", "qx", "qy", "qz", "qw"]

_POSITION, _ORIENTATION = (
    "|t|p|.*(pos|position|translation)",
    "q|.*(quat|quaternion|orientation|rotation)",
)
_UNIT = re.compile(r"\[.*\]|\(.*\)|_m+$|[\W_]")


def pose_first(titles: Sequence[str]) -> list[int] | None:
    """Return an order of the columns that starts as `POSE_TITLES`, or None if they hold no pose."""
    names, order = [_UNIT.sub("", title) for title in titles], []
    for prefix, axes in ((_POSITION, "xyz"), (_ORIENTATION, "xyzw")):
        for axis in axes:
            found = [x for x, name in enumerate(names) if re.fullmatch(f"({prefix}){axis}", name)]
            if len(found) != 1:
                return None
            order += found
    return order + [place for place in range(len(titles)) if place not in order]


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
