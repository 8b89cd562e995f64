"""Thread-local state, locks and a thread pool, all safe under `fork`."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from itertools import pairwise
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")
# Each lock, by its name and the id of the process that made it.
_LOCKS: dict[tuple[str, int], AbstractContextManager[Any]] = {}


class PerThread(threading.local, Generic[_Value]):
    """Each thread has its own `value`, from `make()`. A copy or a pickle starts afresh."""

    def __init__(self, make: Callable[[], _Value]) -> None:
        self._make = make
        self.value = make()

    def __reduce__(self) -> tuple[Any, ...]:
        return PerThread, (self._make,)


def process_lock(name: str) -> AbstractContextManager[Any]:
    """Return this process's lock of that name. A forked child never inherits one that is held."""
    return _LOCKS.setdefault((name, os.getpid()), threading.RLock())


def parallel_for(work: Callable[[int, int], None], size: int, max_parts: int) -> None:
    """Call `work(start, stop)` on parts of `range(size)`, a core each. It must free the GIL."""
    cores, pool = _thread_pool(os.getpid()) if max_parts > 1 else (1, None)
    if pool is None:
        return work(0, size)
    count = min(cores, max_parts)
    parts, offered = list(pairwise(size * i // count for i in range(count + 1))), {}
    with suppress(RuntimeError):  # Python is exiting, or may start no more threads.
        for part in parts[1:]:
            offered[part] = pool.submit(work, *part)
    for part in parts:  # What no worker has begun is done here, so a busy pool delays nobody.
        if part not in offered or offered[part].cancel():
            work(*part)
    for future in offered.values():
        if not future.cancelled():
            future.result()


@cache
def _thread_pool(_process: int) -> tuple[int, ThreadPoolExecutor | None]:
    """Return the number of cores to use, and a pool. A forked child needs its own."""
    from joblib import cpu_count

    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = int(limit) if limit.isdecimal() and int(limit) else cpu_count()
    return cores, ThreadPoolExecutor(cores - 1, "mcg-core") if cores > 1 else None


@contextmanager
def thread_patch(owner: Any, name: str, replacement: Callable[..., Any]) -> Iterator[None]:
    """Replace a library's function for this thread. Other threads still call the original.

    Two threads must not patch one function at once. One that the library has dropped is skipped.
    """
    original, thread = getattr(owner, name, None), threading.get_ident()
    if original is None:
        yield
        return

    def dispatch(*args: Any, **kwargs: Any) -> Any:
        return (replacement if threading.get_ident() == thread else original)(*args, **kwargs)

    setattr(owner, name, dispatch)
    try:
        yield
    finally:
        thread = 0  # Whatever imported the function meanwhile keeps `dispatch`.
        if getattr(owner, name) is dispatch:
            setattr(owner, name, original)
