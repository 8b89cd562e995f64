"""Collecting steps into a trajectory."""

from array import array
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcg._utils.errors import McgError
from mcg.meme._observations import from_row, schema_of
from mcg.meme._trajectory import (
    MAX_HEADER_BYTES,
    MAX_TYPE_CHARACTERS,
    MAX_UNPACKED_BYTES,
    Header,
    Trajectory,
)

_CHUNK_STEPS = 1024  # Steps are packed into arrays this often, which take less memory than lists.
_OTHER_BYTES = 11  # What a reward and three flags add to each step in the file.


class Recorder:
    """Keeps copies of observations and actions, and stops at the first that could not be loaded.

    Args:
        space: The observation space, if it is known.
    """

    def __init__(self, space: Any = None) -> None:
        self._space = space
        self._schema: Any = None  # The first observation fixes it.
        self._first: Any = None  # The first observation's cells.
        self._steps = 0
        self._cells: list[Any] = []  # Of each observation since the last chunk.
        self._actions: list[np.ndarray] = []  # Likewise.
        self._chunks: list[tuple[np.ndarray, np.ndarray]] = []  # Packed observations and actions.
        self._finals: dict[int, Any] = {}  # What followed a step, if the next does not show it.
        self._outcome: Any = None  # The latest as given. If it is a number, it cannot have changed.
        self._repeated = array("q")  # The steps whose outcome was seen to be the next observation.
        self._max_bytes = MAX_UNPACKED_BYTES - MAX_HEADER_BYTES

    def __len__(self) -> int:
        return self._steps

    def add_observation(self, observation: Any) -> None:
        """Begin a step. Call this before anyone can change the observation."""
        if len(self._actions) == _CHUNK_STEPS:
            self._chunks.append(self._pack())
            self._cells, self._actions = [], []
        self._schema = self._schema or schema_of(observation, self._space)
        del self._cells[len(self._actions) :]  # Of a step that an error cut short.
        is_outcome = type(observation) is int and observation is self._outcome
        known = self._finals.get(self._steps - 1) if is_outcome else None
        self._cells.append(self._schema.cells(observation) if known is None else known)
        if not self._steps:
            self._first = self._cells[0]
            if len(repr(self._schema.dtype)) > MAX_TYPE_CHARACTERS // 2:
                raise McgError("a trajectory cannot store observations with so many fields")

    def first_observation(self) -> Any:
        """Return a new copy of the first observation, exactly as a receiver will read it."""
        return self._as_read(self._first)

    def last_observation(self) -> Any:
        """Return a new copy of the latest observation, exactly as a receiver will read it."""
        return self._as_read(self._cells[-1])

    def last_row(self) -> np.ndarray:
        """Return the latest observation as a row of `Trajectory.observations`."""
        return np.array(self._cells[-1], self._schema.dtype.base)

    def add_action(self, action: Any) -> None:
        """End the step with its executed action."""
        is_int = type(action) is int  # The usual case, which needs no copy.
        stored = action if is_int else np.array(action)
        self._actions.append(stored)
        step_bytes = self._schema.dtype.itemsize + _OTHER_BYTES
        step_bytes += 8 if is_int else stored.nbytes
        self._steps += 1
        if (self._steps + len(self._finals) + 1) * step_bytes > self._max_bytes:
            raise McgError(
                f"the trajectory would pass the limit of {MAX_UNPACKED_BYTES:,} "
                "bytes; send the message in parts"
            )

    def add_outcome(self, observation: Any) -> Any:
        """Keep what followed the last observation, and return a copy as a receiver reads it."""
        step = self._steps - len(self._actions) + len(self._cells) - 1  # It may lack its action.
        cells = self._finals[step] = self._schema.cells(observation)
        self._outcome = observation
        return self._as_read(cells)

    def pop_outcome(self, step: int, was_compared: bool) -> None:
        """Forget a step's outcome, since the next step begins with it."""
        del self._finals[step]
        if was_compared:
            self._repeated.append(step)

    def finish(
        self, header: Header, rewards: ArrayLike, episode_starts: ArrayLike, **arrays: Any
    ) -> Trajectory:
        """Build a trajectory of the steps that have ended, with any of its other `arrays`.

        Recording may go on.
        """
        chunks, actions = zip(*self._chunks, self._pack(), strict=True)
        row_type = self._schema.dtype.base
        observations = np.concatenate([chunk.astype(row_type, copy=False) for chunk in chunks])
        starts = np.array(episode_starts, np.bool_)
        ends = np.flatnonzero([*starts.ravel()[1:], True]).tolist()
        missing = [end for end in ends if end not in self._finals]
        is_repeated = self._steps - 1 not in missing and np.isin(missing, self._repeated).all()
        if not missing:
            finals = np.array([self._finals[end] for end in ends], row_type)
            arrays.setdefault("final_observations", finals)
        elif is_repeated or header.get("states_only"):  # An episode started where the last ended.
            rows = [
                self._finals.get(end, observations[min(end + 1, self._steps - 1)]) for end in ends
            ]
            arrays["final_observations"] = np.array([np.array(row, row_type) for row in rows])
        executed = np.concatenate([chunk for chunk in actions if len(chunk)])
        shown = None if header.get("states_only") else executed
        return Trajectory(
            observations, shown, np.array(rewards, np.float64), starts, header, **arrays
        )

    def _as_read(self, cells: Any) -> Any:
        if type(cells) is np.ndarray:
            return cells.copy() if cells.ndim else cells[()]
        return from_row(np.array(cells, self._schema.dtype)[()])

    def _pack(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array(self._cells, self._schema.dtype.base)
        return rows[: len(self._actions)], np.array(self._actions)
