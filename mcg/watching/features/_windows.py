"""What a watcher's network sees of a step: its numbers, and how they change around it."""

import numpy as np

from mcg._portable import Floats, Ints
from mcg.agents.spaces import Column

# Stored watchers rest on these, and on all else in a window.
_BEFORE = 6  # The steps that are seen before an action.
_AFTER = 6  # Those after it.
_LIMIT = 8.0  # In standard deviations. A reset or a tracking error must not drown the rest.
_BIASED = 3.0  # In standard deviations. Play seldom keeps a number's median so far out.
_HUGE = 1e30  # Differences of these do not overflow.


class Windows:
    """A timeline's windows.

    Args:
        rows: Shape (steps, numbers), with NaN for what was not seen.
        columns: Which numbers are discrete.
        scales: From `scales_of`.
    """

    def __init__(self, rows: Floats, columns: list[Column], scales: np.ndarray) -> None:
        centre, std, typical = scales
        values = np.pad(_encoded(rows, columns), ((_BEFORE, _AFTER), (0, 0)), "edge")
        unseen = np.pad(~np.isfinite(rows).all(axis=1), (_BEFORE, _AFTER), constant_values=True)
        self._values = ((values - centre) / std).clip(-_LIMIT, _LIMIT).astype(np.float32)
        self._changes = (np.diff(values, axis=0) / typical).clip(-_LIMIT, _LIMIT).astype(np.float32)
        self._unseen = unseen.astype(np.float32)

    def at(self, steps: Ints) -> np.ndarray:
        """Return shape (steps, inputs)."""
        window = steps[:, None] + np.arange(_BEFORE + 1 + _AFTER)
        parts = self._values[steps + _BEFORE], self._changes[window[:, :-1]], self._unseen[window]
        return np.hstack([part.reshape(len(steps), -1) for part in parts])


def scales_of(rows: Floats, columns: list[Column]) -> np.ndarray:
    """Return each value's mean, standard deviation and usual change, shape (3, values)."""
    values = _encoded(rows, columns)
    changes = np.abs(np.diff(values, axis=0))
    typical = np.quantile(changes, 0.8, axis=0)
    sizes = np.array([values.std(axis=0), np.where(typical > 0, typical, changes.max(axis=0) / 2)])
    sizes[0] = np.maximum(sizes[0], np.ptp(values, axis=0) / _LIMIT)
    return np.vstack([values.mean(axis=0), np.where(sizes > 0, sizes, 1)]).astype(np.float32)


def biases_of(rows: Floats, columns: list[Column], scales: np.ndarray) -> Floats:
    """Return each number's steady error where it plainly has one, and else 0: shape (numbers,)."""
    centre, std, _ = scales
    errors = np.median(_encoded(rows, columns), axis=0) - centre
    errors *= np.abs(errors) > _BIASED * std
    indices = np.cumsum([column[1] if column else 1 for column in columns]) - 1
    return errors[indices] * [column is None for column in columns]


def _encoded(rows: Floats, columns: list[Column]) -> Floats:
    """Make discrete numbers one-hot, and bridge what is missing with straight lines."""
    steps, parts = np.arange(len(rows)), []
    for values, column in zip(rows.T, columns, strict=True):
        seen, values = np.isfinite(values), values.clip(-_HUGE, _HUGE)
        if column:
            parts += [np.round(values) == column[0] + place for place in range(column[1])]
        else:
            parts.append(np.interp(steps, steps[seen], values[seen]) if seen.any() else 0 * steps)
    return np.array(parts, np.float64).T
