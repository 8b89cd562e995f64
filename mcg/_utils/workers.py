"""Running independent tasks in local processes, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from mcg._utils.errors import McgError, first_line, missing_extra

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# Local workers are started again this often in a row before the run gives up.
_MAX_CRASHES = 3
# A scheduler that does not answer within this time counts as unreachable.
_CONNECT_SECONDS = 5
# These variables share the cores out among local workers.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class WorkerPool(Protocol):
    """Workers in other processes. If one dies, another takes its tasks.

    Attributes:
        size: The number of workers.
    """

    size: int

    def map(
        self, function: Callable[[bytes, _Task], _Result], shared: bytes, tasks: Sequence[_Task]
    ) -> Iterator[_Result]:
        """Yield `function(shared, task)` for each task, in the order in which they finish."""


@contextmanager
def worker_pool(jobs: int, scheduler: str | None) -> Iterator[WorkerPool]:
    """Give the cluster at the address `scheduler`, or else `jobs` local processes."""
    if not scheduler:
        yield _LocalPool(jobs)
        return
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("a scheduler", "dask") from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise McgError(f"cannot reach the scheduler {scheduler}: {first_line(error)}") from error
    with client:
        yield _Cluster(client)


class _LocalPool:
    """Starts new processes for each call, since old ones keep old modules."""

    def __init__(self, size: int) -> None:
        self.size = size

    def map(
        self, function: Callable[[bytes, _Task], _Result], shared: bytes, tasks: Sequence[_Task]
    ) -> Iterator[_Result]:
        threads = str(max(cpu_count() // self.size, 1))
        limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        remaining = dict(enumerate(tasks))
        crashes = 0
        while remaining:
            pool = ProcessPoolExecutor(min(self.size, len(remaining)), env=limits)
            try:
                futures = {pool.submit(function, shared, task): i for i, task in remaining.items()}
                for future in as_completed(futures):
                    result = future.result()
                    del remaining[futures[future]]
                    crashes = 0
                    yield result
            except BrokenExecutor as error:
                crashes += 1
                if crashes == _MAX_CRASHES:
                    raise _keep_dying(error) from error
            finally:
                pool.shutdown(kill_workers=bool(remaining))


class _Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.size = max(len(client.nthreads()), 1)

    def map(
        self, function: Callable[[bytes, _Task], _Result], shared: bytes, tasks: Sequence[_Task]
    ) -> Iterator[_Result]:
        import distributed

        # It is sent once, and unlike scattered data it is never lost.
        stored = self._client.submit(bytes, shared)
        futures = [self._client.submit(function, stored, task) for task in tasks]
        for future in distributed.as_completed(futures, loop=self._client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker as error:
                raise _keep_dying(error) from error


def _keep_dying(error: BaseException) -> McgError:
    return McgError(f"the workers keep dying: {first_line(error)}")
