"""The SHA-256 of a model's files, each computed once.

Hashing GPT-2 takes longer than sending a sentence with it. So, as Git does, a file is taken to be
unchanged while its size, inode and times are. A large file's hash is kept in the user's cache.
"""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import atomic_file, cache_folder

LARGE_FILE_BYTES = 2**24
"""Work on a smaller file is quick, so nothing of it is kept on disk."""

# A file that changed this recently could change again within one tick of its file system's clock.
_SETTLING_SECONDS = 2.0
# The size of a digest.
_DIGEST_BYTES = 32

# The digests that this process has computed, by the state of the file.
_computed: dict[bytes, bytes] = {}


def digest_of(path: Path, *, trust_cache: bool = True) -> bytes:
    """Return a file's SHA-256. Without `trust_cache`, this process must have read it itself."""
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
