"""Keeping what was made from a model's files in the user's cache, so that it is made only once.

An entry that is missing, damaged or out of reach costs only time.
"""

import os
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from mcg._utils.files import atomic_folder, cache_folder

_Made = TypeVar("_Made")

# Lists an entry's other files with their CRC-32, which is far quicker to check than a hash.
_CHECKSUMS = "checksums"
# Files are checked this many bytes at a time.
_CHUNK_BYTES = 2**18
# The cache keeps this many entries of each kind, those that were used last.
_KEPT_ENTRIES = 4


def cached(
    name: str,
    make: Callable[[], _Made],
    save: Callable[[_Made, Path], None],
    load: Callable[[Path], _Made],
) -> _Made:
    """Load an entry, after making and saving it if need be.

    Args:
        name: Its kind, a slash, and a key that covers all that it is made from.
        make: Its errors are the only ones that reach the caller.
        save: Writes what was made into an empty folder.
        load: Reads such a folder.
    """
    cache = cache_folder()
    if cache is None:
        return make()
    folder = cache / name
    with suppress(Exception):
        if (folder / _CHECKSUMS).read_text() == _checksums(folder):
            with suppress(OSError):
                os.utime(folder)
            return load(folder)
    made = make()
    with suppress(Exception):
        _make_room(folder)
        with atomic_folder(folder) as draft:
            save(made, draft)
            (draft / _CHECKSUMS).write_text(_checksums(draft))
        return load(folder)
    return made


def _make_room(folder: Path) -> None:
    folder.parent.mkdir(exist_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    by_last_use = sorted(folder.parent.iterdir(), key=lambda other: other.stat().st_mtime)
    for unwanted in by_last_use[: 1 - _KEPT_ENTRIES]:
        shutil.rmtree(unwanted, ignore_errors=True)


def _checksums(folder: Path) -> str:
    lines = []
    for path in sorted(set(folder.iterdir()) - {folder / _CHECKSUMS}):
        checksum = 0
        with path.open("rb", buffering=0) as file:
            while chunk := file.read(_CHUNK_BYTES):
                checksum = zlib.crc32(chunk, checksum)
        lines.append(f"{checksum:08x} {path.stat().st_size} {path.name}\n")
    return "".join(lines)
