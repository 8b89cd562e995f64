"""`.npz` files. One may come from a stranger, so sizes are checked before anything is unpacked."""

import math
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import PathLike, atomic_file

MAX_TYPE_CHARACTERS = 2**20
"""Of an array's description. NumPy's own limit holds only a few hundred fields."""

# Such a file was probably meant for `mcg watch`, and the error says so.
_FOOTAGE_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".gif", ".csv", ".tum")


def write_arrays(path: PathLike, arrays: dict[str, np.ndarray]) -> None:
    """Write a compressed file atomically, and never a pickle."""
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in arrays.items():
            version = (3, 0) if array.dtype.names else (1, 0)  # For long and Unicode fields.
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, array, version, allow_pickle=False)


def read_arrays(path: PathLike, names: Iterable[str], limit: int) -> dict[str, np.ndarray]:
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
