"""Sharing a model among threads: local state, locks, a pool of cores and batching in lockstep.

All of it is safe under `fork`.
"""

import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, Generic, NamedTuple, TypeVar

_Value = TypeVar("_Value")
# Each lock, by its name and the id of the process that made it.
_LOCKS: dict[tuple[str, int], AbstractContextManager[Any]] = {}

_Request = TypeVar("_Request")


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


def batched(answer: Callable[[list[_Request]], list[_Value]], request: _Request) -> _Value:
    """Return `answer([request])[0]`. Under `in_lockstep`, the list holds other loops' too."""
    task = threading.current_thread()
    return task.pause(_Call(answer, request)) if isinstance(task, _Task) else answer([request])[0]


def in_lockstep(loops: Iterable[Generator[_Value, None, None]]) -> Generator[_Value, None, None]:
    """Yield whatever the loops yield, and batch their model calls.

    Each loop gets a thread, but only as a coroutine: one runs at a time, in a fixed order, until it
    needs the model. Once all are waiting, a single pass over the weights answers them. So a loop
    must hold no lock while it calls the model, and `cached_property` holds one in Python 3.11.

    An error in one loop, or closing this, ends them all.
    """
    tasks = list(map(_Task, loops))
    try:
        answers: dict[_Task, Any] = dict.fromkeys(tasks)
        while answers:
            waiting: dict[Any, dict[_Task, Any]] = {}
            for task, answer in answers.items():
                event = task.resume(answer)
                while isinstance(event, _Result):
                    yield event.value
                    event = task.resume(None)
                if isinstance(event, _Call):
                    waiting.setdefault(event.answer, {})[task] = event.request
                elif event is not None:
                    raise event
            answers = {}
            for answer, requests in waiting.items():
                answers.update(zip(requests, answer(list(requests.values())), strict=True))
    finally:
        for task in tasks:
            task.stop()


class _Call(NamedTuple):
    """A loop waits for `answer` to be given its `request`."""

    answer: Callable[[list[Any]], list[Any]]
    request: Any


class _Result(NamedTuple):
    """A loop has yielded `value`."""

    value: Any


class _Stop(BaseException):
    """Unwinds a loop, past any `except Exception`."""


class _Task(threading.Thread):
    """Runs one loop, and only between a call of `resume` and the loop's next `pause`."""

    def __init__(self, loop: Generator[Any, None, None]) -> None:
        super().__init__(name="mcg-task", daemon=True)
        self._loop, self._variables = loop, copy_context()
        self._inbox: SimpleQueue[Any] = SimpleQueue()
        self._outbox: SimpleQueue[Any] = SimpleQueue()

    def resume(self, answer: Any) -> _Call | _Result | BaseException | None:
        """Let the loop run until it calls, yields, fails or ends."""
        if self.ident is None:
            self.start()
        else:
            self._inbox.put(answer)
        return self._outbox.get()

    def pause(self, event: _Call | _Result) -> Any:
        self._outbox.put(event)
        answer = self._inbox.get()
        if answer is _Stop:
            self._inbox.put(_Stop)  # In case the loop calls again as it unwinds.
            raise _Stop
        return answer

    def stop(self) -> None:
        self._inbox.put(_Stop)
        if self.is_alive():
            self.join()

    def run(self) -> None:
        try:
            self._variables.run(self._pass_on_results)
            self._outbox.put(None)
        except BaseException as error:
            self._outbox.put(error)

    def _pass_on_results(self) -> None:
        with closing(self._loop):
            for value in self._loop:
                self.pause(_Result(value))
