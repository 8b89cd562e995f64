"""The trajectory file."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.meme.trajectories._header import Header, check_header
from mcg.meme.trajectories._npz import read_arrays, write_arrays
from mcg.meme.trajectories._rows import leaves

MAX_UNPACKED_BYTES = 2**30  # A small file from a stranger must not unpack to more than this.
MAX_HEADER_BYTES = 2**22  # Of that, the most that the header may take.
# NumPy's letters for the number types that each array may have.
_KINDS = {"observations": "biufU", "actions": "iuf", "rewards": "iuf", "episode_starts": "biu"}


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One or more episodes, with a row for each step.

    Attributes:
        observations: Shape (steps, ...). Row t is the observation on which action t was chosen.
        actions: Shape (steps,), or (steps, ...) if continuous. They are the executed ones.
        rewards: Shape (steps,).
        episode_starts: Shape (steps,). True at the first step of each episode.
        header: The format version, game, coupler, seed, noise, agent and prior.
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    episode_starts: np.ndarray
    header: Header

    def __post_init__(self) -> None:
        check_header(self.header)
        if not self.actions.ndim or not self.actions.size:
            raise McgError("the trajectory has no steps")
        for name, kinds in _KINDS.items():
            _check_rows(name, getattr(self, name), len(self.actions), kinds)
        if self.rewards.ndim != 1 or self.episode_starts.ndim != 1:
            raise McgError("rewards and episode_starts must have one number a step")

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def returns(self) -> list[float]:
        """Each episode's total reward, or NaN if the rewards were not recorded."""
        later_starts = np.flatnonzero(self.episode_starts[1:]) + 1
        rewards = self.rewards if self.header.get("has_rewards", True) else self.rewards + np.nan
        return [float(episode.sum()) for episode in np.split(rewards, later_starts)]

    def save(self, path: PathLike) -> None:
        """Write an `.npz` at exactly `path`. An earlier file stays whole until this one is."""
        arrays = {name: getattr(self, name) for name in _KINDS}
        write_arrays(path, {"header": np.array(json.dumps(self.header)), **arrays})

    @classmethod
    def load(cls, path: PathLike) -> "Trajectory":
        """Read and check a file. Nothing in it is unpickled."""
        arrays = read_arrays(path, ["header", *_KINDS], MAX_UNPACKED_BYTES)
        try:
            header = _parse_header(arrays.pop("header", None))
            check_header(header)  # First, since a newer format may have other arrays.
            if missing := [name for name in _KINDS if name not in arrays]:
                raise McgError(f"the array {missing[0]!r} is missing")
            return cls(header=header, **arrays)
        except McgError as error:
            raise McgError(f"{path}: {error}") from error


def _parse_header(array: np.ndarray | None) -> Any:
    if array is None:
        raise McgError("there is no header, so this is not a trajectory")
    if array.dtype.kind not in "US" or array.size != 1 or array.nbytes > MAX_HEADER_BYTES:
        raise McgError("the header is not one short string")
    try:
        return json.loads(array.item())
    except (ValueError, RecursionError, SystemError) as error:
        raise McgError("the header is not valid JSON") from error


def _check_rows(name: str, rows: np.ndarray, steps: int, kinds: str) -> None:
    if rows.shape[:1] != (steps,):
        raise McgError(f"{name} has shape {rows.shape}, but there are {steps} actions")
    for leaf in leaves(rows) if name == "observations" else [rows]:
        if leaf.dtype.kind not in kinds:
            raise McgError(f"{name} has the wrong type, {leaf.dtype}")
        if leaf.dtype.kind == "f":
            # An unbounded Box holds infinity, and no space holds NaN.
            if name == "observations":
                bad, kind = np.isnan(leaf), "NaN"
            else:
                bad, kind = ~np.isfinite(leaf), "NaN or infinity"
            if bad.any():
                step = bad.reshape(steps, -1).any(axis=1).argmax()
                raise McgError(f"step {step}: {name} holds {kind}")
