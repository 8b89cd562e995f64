"""Weights that an ONNX file keeps in other files.

A model names those files itself, so it could name any file on the machine. Only files in the
model's own folder are read, and links that lead where the model's own link leads. The second kind
is how Hugging Face's cache keeps a repository: each file is a link into one folder of blobs.
"""

from pathlib import Path
from typing import Any

from mcg._utils.errors import McgError

MAX_BYTES = 2**31  # The limit of a model's file, and of all its external data together.
_MAX_LINKS = 8  # How many links in a row are followed.


class ExternalData:
    """Reads the external data of the model at `path`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._bytes_left = MAX_BYTES

    def read(self, tensor: Any) -> bytes:
        """Return the raw data of a `TensorProto` that is stored externally."""
        entries = {entry.key: entry.value for entry in tensor.external_data}
        file = self._find(entries["location"])
        offset = int(entries.get("offset", 0))
        available = file.stat().st_size - offset
        length = int(entries.get("length", 0)) or available
        if offset < 0 or not 0 <= length <= available:
            raise McgError(f"{self._path} keeps weights beyond the end of {file.name!r}")
        self._bytes_left -= length
        if self._bytes_left < 0:
            raise McgError(f"{self._path} has external data over the limit of {MAX_BYTES:,} bytes")
        with file.open("rb") as stream:
            stream.seek(offset)
            return stream.read(length)

    def _find(self, location: str) -> Path:
        homes = _folders_along_links(self._path)
        for home in homes:
            file = home / location
            if file.exists() or file.is_symlink():
                break
        else:
            file = homes[0] / location
        is_inside = file.resolve().is_relative_to(home)
        folders = _folders_along_links(file)
        is_linked_alike = folders[0].is_relative_to(home) and set(folders[1:]) & set(homes[1:])
        said = f"{self._path} keeps weights in {location!r}"
        if not (is_inside or is_linked_alike) and file.exists():
            raise McgError(f"{said}, and only files beside it are read")
        if not file.is_file():
            raise McgError(f"{said}, which must lie beside it")
        return file


def _folders_along_links(path: Path) -> list[Path]:
    """Return the real folder of `path`, and then that of each link's target in turn."""
    folders = [path.parent.resolve()]
    while path.is_symlink() and len(folders) <= _MAX_LINKS:
        path = folders[-1] / path.readlink()
        folders.append(path.parent.resolve())
    return folders
