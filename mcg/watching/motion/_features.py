"""What a watcher sees of a log at any rate: each column's motion, on a grid of quarter steps.

A rigid body's poses are first made a path that does not depend on the world's frame. Stored
watchers rest on all of this.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from mcg._portable import Floats
from mcg.watching.footage import POSE_COLUMNS

PHASES = 4
"""Frames a step. A step may begin at any of them."""

_HALF = PHASES // 2  # The frames in half a step.
# The standard deviation of the Gaussian window whose mean is taken off each level.
_TREND_STEPS = 4
_BRIDGED_STEPS = 2.0  # A gap in the log is bridged if it lasts at most so many steps.
_BRIDGED_GAPS = 2.5  # Or so many times the usual gap. A longer one is unseen.
_LIMIT = 6.0  # In standard deviations. A reset or a glitch must not drown the rest.
_HUGE = 1e15  # Numbers are clipped to this, so that their squares do not overflow.

# Names such as "pos_x" and "yaw", which suggest a pose.
_POSITION = re.compile(r"(.*[\W_]|[tp]|pos)?x([\W_].*)?")
_ANGLE = re.compile(r"(.*[\W_])?(yaw|heading|r_?z|q_?w)([\W_].*)?")
_SAMPLE_ROWS = 1000  # About so many are searched for a quaternion.
_LENGTH_TOLERANCE = 0.01  # Of a unit quaternion that is noisy or rounded.


def features_of(times: Floats, rows: Floats, has_pose: bool) -> np.ndarray:
    """Return the features of the step that begins at each frame, with NaN for what is unseen.

    Args:
        times: In steps and in order. The first is that of the first frame.
        rows: Shape (times, columns), with NaN where a column has no number.
        has_pose: Whether the first columns are `POSE_COLUMNS`. They make six channels, and each
            other column makes one.

    Returns:
        Shape (frames, 2, 3, channels): for each half of the step, the velocity, the acceleration
        and the level less its trend.
    """
    frames = int((times[-1] - times[0]) * PHASES) + 1
    # The margin leaves room for the differences, and for the step's second half.
    grid = times[0] + np.arange(-_HALF, frames + 3 * _HALF) / PHASES
    parts = [_resampled(*series, grid) for series in _series(times, rows, has_pose)]
    levels, unseen = (np.hstack(each) for each in zip(*parts, strict=True))
    trend = ndimage.gaussian_filter1d(levels, _TREND_STEPS * PHASES, axis=0, mode="nearest")
    velocities = levels[_HALF:] - levels[:-_HALF]
    accelerations = velocities[PHASES:] - velocities[:-PHASES]
    kinds = velocities[_HALF:-_HALF], accelerations, (levels - trend)[_HALF:-PHASES]
    halves = np.stack(kinds, axis=1, dtype=np.float32)
    unseen = ndimage.maximum_filter1d(unseen, 2 * PHASES + 1, axis=0)[_HALF:-PHASES]
    halves = np.where(unseen[:, None], np.float32(np.nan), halves)
    return np.stack([halves[:-_HALF], halves[_HALF:]], axis=1)


def standardiser(features: np.ndarray) -> np.ndarray:
    """Return the centre and the scale of each feature, shape (2, 3, channels), despite outliers."""
    seen = features[np.isfinite(features).all(axis=(1, 2, 3)), 0]
    tamed = seen.clip(*np.quantile(seen, [0.01, 0.99], axis=0))
    scales = tamed.std(axis=0, dtype=np.float64)
    # A counter or a constant varies only by rounding, which must not be magnified.
    is_steady = scales <= 1e-5 * np.abs(tamed).max(axis=(0, 1))
    return np.array([tamed.mean(axis=0), np.where(is_steady, _HUGE, scales)], np.float32)


def standardised(features: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the features with 0 for what is unseen, and whether all of each frame was seen."""
    values = ((features - scales[0]) / scales[1]).clip(-_LIMIT, _LIMIT)
    return np.nan_to_num(values), np.isfinite(values).all(axis=(1, 2, 3))


def _series(times: Floats, rows: Floats, has_pose: bool) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and values of the pose, and of each other column, where they have any."""
    pose_width = len(POSE_COLUMNS) if has_pose else 0
    if has_pose:
        filled = np.flatnonzero(np.isfinite(rows[:, :pose_width]).all(axis=1))
        poses = rows[filled, :pose_width].clip(-_HUGE, _HUGE)
        kept = _are_tracked(poses) if len(filled) else filled
        poses = poses[kept]
        yield times[filled[kept]], _body_path(poses) if len(poses) > 1 else np.zeros((0, 6))
    for column in rows.T[pose_width:]:
        kept = np.flatnonzero(np.isfinite(column))
        is_new = (np.diff(times[kept], prepend=-np.inf) > 0) | (
            np.diff(column[kept], prepend=0) != 0
        )
        yield times[kept[is_new]], column[kept[is_new], None].clip(-_HUGE, _HUGE)


def _resampled(times: Floats, values: Floats, grid: Floats) -> tuple[Floats, np.ndarray]:
    """Return the mean of the values over the half step around each instant, and if it is unseen.

    Taking the mean of straight lines between samples averages the noise of a fast log.
    """
    distinct, first = np.unique(times, return_index=True)
    if len(distinct) < 2:
        shape = len(grid), values.shape[1]
        return np.zeros(shape), np.ones(shape, bool)
    # Rows that share a coarse time are spread evenly up to the next.
    times = np.interp(np.arange(first[-1] + 1), first, distinct)
    values, gaps = values[: len(times)] - values[0], np.diff(times)
    areas = np.cumsum((values[1:] + values[:-1]) / 2 * gaps[:, None], axis=0)
    areas = np.vstack([np.zeros(values.shape[1]), areas])

    def gap_at(instants: Floats) -> np.ndarray:
        return (times.searchsorted(instants) - 1).clip(0, len(gaps) - 1)

    def area_until(instants: Floats) -> Floats:
        row = gap_at(instants)
        since = (instants - times[row])[:, None]
        slopes = (values[row + 1] - values[row]) / gaps[row, None]
        return areas[row] + since * (values[row] + slopes * since / 2)

    half = _HALF / PHASES
    # Just past either end the first or last line goes on, and further out it is held.
    instants = grid.clip(times[0] - 2, times[-1] + 2)
    means = (area_until(instants + half / 2) - area_until(instants - half / 2)) / half
    longest = max(_BRIDGED_STEPS, _BRIDGED_GAPS * float(np.median(gaps)))
    unseen = (gaps[gap_at(grid)] > longest) | (grid != instants)
    return means, np.broadcast_to(unseen[:, None], means.shape)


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


def _are_tracked(poses: Floats) -> np.ndarray:
    """Say which poses are measurements. A tracker that loses the body writes zeros, or freezes."""
    lengths = np.linalg.norm(poses[:, 3:].clip(-2, 2), axis=1)
    has_moved = np.append(True, (poses[1:] != poses[:-1]).any(axis=1))
    return np.isfinite(poses).all(axis=1) & (np.abs(lengths - 1) < 0.1) & has_moved


def _body_path(poses: Floats) -> Floats:
    """Sum each move and turn in the body's own frame: shape (poses, 7) becomes (poses, 6).

    Its derivative is the body's linear and angular velocity, which is the same wherever the body
    is, whichever way it faces, whichever axis is up, and for either sign of a quaternion.
    """
    from scipy.spatial.transform import Rotation

    turns = Rotation.from_quat(poses[:, 3:])
    to_body = turns[:-1].inv()
    moves = to_body.apply(np.diff(poses[:, :3], axis=0)), (to_body * turns[1:]).as_rotvec()
    return np.vstack([np.zeros(6), np.hstack(moves).cumsum(axis=0)])
