"""The trajectory: the record of a game, with a header that says what a receiver must match.

Its file is an `.npz`. One may come from a stranger, so sizes are checked before it is unpacked.
"""

import json
import math
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import PathLike, atomic_file
from mcg.meme._observations import from_row, leaves
from mcg.priors import BYTES

Header = dict[str, Any]

FORMAT_VERSION = 4
"""The format of new trajectories."""

MAX_UNPACKED_BYTES = 2**30  # A small file from a stranger must not unpack to more than this.
MAX_HEADER_BYTES = 2**22  # Of that, the most that the header may take.
MAX_TYPE_CHARACTERS = 2**20  # Of an array's description. NumPy's own limit is a few hundred fields.

# NumPy's letters for the number types of each array that has a row for each step.
_KINDS = {
    "observations": "biufU",
    "actions": "iuf",
    "rewards": "iuf",
    "episode_starts": "biu",
    "terminated": "b",
    "truncated": "b",
}
_ARRAYS = (*_KINDS, "final_observations", "transitions")
_ENDINGS = ("terminated", "truncated", "final_observations")

_NUMBER = (int, float)
# The type of each field that every header has.
_FIELDS = {"game": str, "coupler": str, "seed": int, "noise": _NUMBER, "agent": dict, "prior": dict}
# Those within its agent and its prior.
_NAMED_FIELDS = {"name": str, "fingerprint": str}
# Those that a prior adds if it is a language model.
_SETTING_FIELDS = {"prompt": str, "temperature": _NUMBER, "top_k": (int, type(None))}
# Those that format 4 added. Earlier formats mean false for each.
_SWITCHES = {"whitened": bool, "keyed": bool, "states_only": bool}

# Such a file was probably meant for `mcg watch`, and the error says so.
_FOOTAGE_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".gif", ".csv", ".tum")


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One or more episodes, with a row for each step. What was not recorded is None.

    Attributes:
        observations: Shape (steps, ...). Row t is the observation on which action t was chosen.
        actions: Shape (steps,), or (steps, ...) if continuous. They are the executed ones. A
            trajectory of states only has none.
        rewards: Shape (steps,).
        episode_starts: Shape (steps,). True at the first step of each episode.
        header: The format version, game, coupler, seed, channel, agent and prior.
        terminated: Shape (steps,), as the environment said.
        truncated: Likewise.
        final_observations: Shape (episodes, ...). What followed each episode's last step.
        transitions: With states only, a table game's dynamics. Shape (entries,), with the fields
            `state`, `action`, `next_state` and `probability`.
    """

    observations: np.ndarray
    actions: np.ndarray | None
    rewards: np.ndarray
    episode_starts: np.ndarray
    header: Header
    _: KW_ONLY
    terminated: np.ndarray | None = None
    truncated: np.ndarray | None = None
    final_observations: np.ndarray | None = None
    transitions: np.ndarray | None = None

    def __post_init__(self) -> None:
        _check_header(self.header)
        seen = "final_observations" if self.header.get("states_only") else "actions"
        for name in ("observations", seen, "rewards", "episode_starts"):
            if getattr(self, name) is None:
                raise McgError(f"the array {name!r} is missing")
        steps = self.rewards if self.actions is None else self.actions
        if not steps.ndim or not steps.size:
            raise McgError("the trajectory has no steps")
        if seen == "actions" and self.terminated is not None and self.terminated.size != len(steps):
            for name in _ENDINGS:  # The steps were cut or joined, and these are of the old ones.
                object.__setattr__(self, name, None)
        for name, kinds in _KINDS.items():
            if (rows := getattr(self, name)) is not None:
                _check_rows(name, rows, len(steps), kinds)
                if name not in ("observations", "actions") and rows.ndim != 1:
                    raise McgError(f"{name} must have one number a step")
        finals, rows = self.final_observations, self.observations
        shape = 1 + np.count_nonzero(self.episode_starts[1:]), *rows.shape[1:]
        if finals is not None and (finals.shape != shape or finals.dtype.names != rows.dtype.names):
            raise McgError("final_observations must have one observation for each episode")

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def returns(self) -> list[float]:
        """Each episode's total reward, or NaN if the rewards were not recorded."""
        later_starts = np.flatnonzero(self.episode_starts[1:]) + 1
        rewards = self.rewards if self.header.get("has_rewards", True) else self.rewards + np.nan
        return [float(episode.sum()) for episode in np.split(rewards, later_starts)]

    def steps(self, indices: Iterable[int] | None = None) -> Iterator[tuple[Any, Any, Any, bool]]:
        """Yield what a receiver sees of some steps, or of all.

        That is the observation, the action, the next observation, and whether an episode starts.
        Only one of the middle two is given.

        :meta private:
        """
        starts = self.episode_starts.astype(bool).tolist()
        ends = np.flatnonzero([*starts[1:], True]).tolist()
        episodes = {end: episode for episode, end in enumerate(ends)}
        for step in range(len(self)) if indices is None else indices:
            observation = from_row(self.observations[step])
            if self.actions is not None and not self.header.get("states_only"):
                yield observation, self.actions[step], None, starts[step]
            elif step in episodes and self.final_observations is not None:
                final = self.final_observations[episodes[step]]
                yield observation, None, from_row(final), starts[step]
            else:
                yield observation, None, from_row(self.observations[step + 1]), starts[step]

    def save(self, path: PathLike) -> None:
        """Write an `.npz` at exactly `path`. An earlier file stays whole until this one is."""
        arrays = {name: rows for name in _ARRAYS if (rows := getattr(self, name)) is not None}
        _write_arrays(path, {"header": np.array(json.dumps(self.header)), **arrays})

    @classmethod
    def load(cls, path: PathLike) -> "Trajectory":
        """Read and check a file. Nothing in it is unpickled."""
        arrays: dict[str, Any] = _read_arrays(path, ["header", *_ARRAYS], MAX_UNPACKED_BYTES)
        try:
            arrays["header"] = _parse_header(arrays.get("header"))
            parts: dict[str, Any] = dict.fromkeys(_ARRAYS) | arrays
            return cls(**parts)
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
        raise McgError(f"{name} has shape {rows.shape}, but there are {steps} steps")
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


def _check_header(header: Any) -> None:
    """Raise `McgError` unless every field is there, with its type."""
    _check_fields(header, {"format_version": int}, "header")
    version = header["format_version"]
    if not 1 <= version <= FORMAT_VERSION:
        advice = "is newer; upgrade markov-coding-games" if version > 0 else "does not exist"
        raise McgError(
            f"this release reads up to format {FORMAT_VERSION}, and format {version} {advice}"
        )
    _check_fields(header, _FIELDS | (_SWITCHES if version >= 4 else {}), "header")
    _check_fields(header["agent"], _NAMED_FIELDS, "header's agent")
    _check_fields(header["prior"], _NAMED_FIELDS, "header's prior")
    if header["prior"]["fingerprint"] != BYTES:
        _check_fields(header["prior"], {"tokenizer": str, **_SETTING_FIELDS}, "header's prior")
    if version == 3 or "top_p" in header["prior"]:
        _check_fields(header["prior"], {"top_p": _NUMBER}, "header's prior")


def _check_fields(table: Any, fields: dict[str, Any], place: str) -> None:
    if not isinstance(table, dict):
        raise McgError(f"the {place} is not a JSON object")
    for key, kind in fields.items():
        if key not in table:
            raise McgError(f"the {place} has no {key!r}")
        value = table[key]
        if not isinstance(value, kind) or (isinstance(value, int) and abs(value) >= 2**64):
            raise McgError(f"the {place} has an invalid {key!r}")


def _write_arrays(path: PathLike, arrays: dict[str, np.ndarray]) -> None:
    """Write a compressed file atomically, and never a pickle."""
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in arrays.items():
            version = (3, 0) if array.dtype.names else (1, 0)  # For long and Unicode fields.
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, array, version, allow_pickle=False)


def _read_arrays(path: PathLike, names: Iterable[str], limit: int) -> dict[str, np.ndarray]:
    """Return the named arrays that the file has, if it unpacks to `limit` bytes or less."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limit:
                raise McgError(f"{path} unpacks to more than the limit of {limit:,} bytes")
            present = [name for name in names if f"{name}.npy" in archive.namelist()]
            return {name: _read_array(archive, name) for name in present}
    except McgError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise McgError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # Damage surfaces as errors of zip, zlib, NumPy or its parser.
        if Path(path).suffix.lower() in _FOOTAGE_SUFFIXES:
            raise McgError(
                f"{path} looks like footage, not a trajectory; read it with `mcg watch GAME {path}`"
            ) from error
        raise McgError(f"{path} is damaged, or not an .npz file: {first_line(error)}") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by a method that NumPy does not use")
    with archive.open(entry) as file:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(file, max_header_size=MAX_TYPE_CHARACTERS)
        if dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        if math.prod(shape) * dtype.itemsize != entry.file_size - file.tell():
            raise ValueError(f"{name} does not have the size that it declares")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False, max_header_size=MAX_TYPE_CHARACTERS)
