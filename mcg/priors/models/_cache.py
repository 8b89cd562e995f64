"""Keeping what is made from a model's files in the user's cache: packed weights and hashes.

An entry that is missing, damaged or out of reach costs only time.
"""

import hashlib
import os
import shutil
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from mcg._utils.errors import McgError
from mcg._utils.files import atomic_file, atomic_folder, cache_folder

_Made = TypeVar("_Made")

# Lists an entry's other files with their CRC-32, which is far quicker to check than a hash.
_CHECKSUMS = "checksums"
# Files are checked this many bytes at a time.
_CHUNK_BYTES = 2**18
# The cache keeps this many entries of each kind, those that were used last.
_KEPT_ENTRIES = 4

LARGE_FILE_BYTES = 2**24
"""Work on a smaller file is quick, so nothing of it is kept on disk."""

# A file that changed this recently could change again within one tick of its file system's clock.
_SETTLING_SECONDS = 2.0
# The size of a digest.
_DIGEST_BYTES = 32

# The digests that this process has computed, by the state of the file.
_computed: dict[bytes, bytes] = {}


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


def digest_of(path: Path, *, trust_cache: bool = True) -> bytes:
    """Return a file's SHA-256. Without `trust_cache`, this process must have read it itself.

    Hashing GPT-2 takes longer than sending a sentence with it. So, as Git does, a file is taken to
    be unchanged while its size, inode and times are.
    """
    path, status = path.resolve(), path.stat()
    version = status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
    state = os.fsencode(path) + repr(version).encode()
    if state in _computed:
        return _computed[state]
    cache = cache_folder() if status.st_size >= LARGE_FILE_BYTES else None
    record = cache and cache / "digests" / hashlib.sha256(os.fsencode(path)).hexdigest()
    if record and trust_cache:
        with suppress(OSError):
            stored = record.read_bytes()
            if stored == _sealed(stored[:_DIGEST_BYTES], state):
                return stored[:_DIGEST_BYTES]
    has_settled = time.time() - max(status.st_mtime, status.st_ctime) > _SETTLING_SECONDS
    with path.open("rb") as file:
        digest = _computed[state] = hashlib.file_digest(file, "sha256").digest()
    if record and has_settled:
        with suppress(OSError, McgError):
            record.parent.mkdir(exist_ok=True)
            with atomic_file(record) as file:
                file.write(_sealed(digest, state))
    return digest


def _sealed(digest: bytes, state: bytes) -> bytes:
    """Return a record that is valid only if it is whole, and for this state of the file."""
    return digest + hashlib.sha256(digest + state).digest()
