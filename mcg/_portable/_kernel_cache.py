"""Compiled kernels on disk. An entry that is stale, damaged or unreadable is compiled again.

Numba's own cache watches only a kernel's file, though its callees and constants are compiled into
it. It also trusts its files. So Numba still chooses the folder, but the entries are ours.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import is_jitted

from mcg._portable._vectors import VectorCode
from mcg._utils.errors import McgError
from mcg._utils.files import atomic_file

_CHECKSUM_BYTES = 32  # An entry starts with a SHA-256 digest.
# A change in these modules changes how every kernel is compiled.
_COMPILER = ("mcg._portable._kernel", "mcg._portable._dispatcher", VectorCode.__module__)
# Numba compiles the values of global variables of these types into a kernel.
_CONSTANTS = (int, float, tuple, np.generic, np.ndarray)

# Taken at import, since the files may change under a running process.
_source_digests: dict[str, bytes] = {}


def enable_cache(kernel: Any) -> None:
    """Give a kernel its cache, unless no folder can be written."""
    with suppress(RuntimeError, OSError, AttributeError):
        kernel._cache = _Cache(kernel.py_func)  # noqa: SLF001 (Numba has no other way in)


def run_once(check: Callable[[], None]) -> None:
    """Call `check`, unless it has returned before with the same Numba and the same sources."""
    try:
        files = _Cache(check).files
    except (RuntimeError, OSError):  # No folder can be written.
        return check()
    if not files.load("passed"):
        check()
        with suppress(OSError, McgError):
            files.save("passed", True)


class _Cache(FunctionCache):
    """Any failure, such as a full disk or a change in Numba's cache, costs only time."""

    def __init__(self, function: Any) -> None:
        for module in {function.__module__, *_COMPILER} - _source_digests.keys():
            source = Path(str(sys.modules[module].__file__)).read_bytes()
            _source_digests[module] = hashlib.sha256(source).digest()
        super().__init__(function)
        self.files = self._cache_file = _CacheFiles(Path(self.cache_path), function)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _CacheFiles:
    """A file for each signature and processor, with a checksum of its content and sources."""

    def __init__(self, folder: Path, function: Any) -> None:
        self._folder = folder
        self._module = function.__module__
        self._name = function.__qualname__

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            entry = self._path(key).read_bytes()
            checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
            if checksum == self._checksum(content):
                return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        with atomic_file(self._path(key)) as file:
            file.write(self._checksum(content) + content)

    def flush(self) -> None:
        """Do nothing, since no entry is trusted without its checksum."""

    def _path(self, key: Any) -> Path:
        # Numba's key holds the signature and the processor, in a form that is its own affair.
        variant = hashlib.sha256(repr((key, sys.version)).encode()).hexdigest()
        return self._folder / f"{self._module}.{self._name}.{variant[:16]}.nbc"

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(_source_hash(self._module) + content).digest()


@cache
def _source_hash(name: str) -> bytes:
    """Hash the sources and constants of every module whose kernels this one's can reach."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    modules = [*_COMPILER, name]
    for module in modules:  # The list grows as callees are found.
        digest.update(_source_digests.get(module, b""))
        for key, value in sorted(vars(sys.modules[module]).items()):
            if isinstance(value, _CONSTANTS):
                digest.update(key.encode() + _as_bytes(value))
            owner = value.__name__ if isinstance(value, ModuleType) else None
            owner = value.py_func.__module__ if is_jitted(value) else owner
            if owner in _source_digests and owner not in modules:
                modules.append(owner)
    return digest.digest()


def _as_bytes(constant: Any) -> bytes:
    return constant.tobytes() if isinstance(constant, np.ndarray) else repr(constant).encode()
