"""Shipping independent tasks to local processes, or to a Dask cluster.

Local processes come from joblib's executor, and not from its `Parallel`, which gives up when a
worker dies and keeps its processes, with their old modules and folder, from one call to the next.
"""

import os
import pickle
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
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

# In a worker: the work that it has loaded, under the token of the call that sent it.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()  # Dask may call from several threads, and work may have state.


@contextmanager
def worker_pool(jobs: int, scheduler: str | None) -> Iterator["WorkerPool"]:
    """Give the cluster at the address `scheduler`, or else `jobs` local processes."""
    if not scheduler:
        yield WorkerPool(jobs)
        return
    if jobs > 1:
        raise McgError("give jobs or a scheduler, not both")
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("a scheduler", "dask") from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise McgError(f"cannot reach the scheduler {scheduler}: {first_line(error)}") from error
    with client:
        yield WorkerPool(max(len(client.nthreads()), 1), client)


class WorkerPool:
    """Workers in other processes. If one dies, another takes its tasks.

    Attributes:
        size: The number of workers.
        is_local: Whether they are sure to see the caller's folders.
    """

    def __init__(self, size: int, client: Any = None) -> None:
        self.size, self.is_local, self._client = size, client is None, client

    def map(
        self,
        work: Callable[[_Task], _Result],
        tasks: Sequence[_Task],
        registration: EnvSpec | None = None,
    ) -> Iterator[_Result]:
        """Yield `work(task)` for each task, in the order in which they finish.

        Args:
            work: It travels by value, and a worker loads it once, so it may keep what is costly
                from task to task. If it has a `close`, that is called when other work replaces it.
            tasks: Each must pickle, as must its result.
            registration: That of a game, which the caller may have registered itself. Each worker
                registers it too.
        """
        try:
            parcel = cloudpickle.dumps((work, registration))
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            raise McgError(
                f"the game, or something given with it, cannot be sent to workers "
                f"({first_line(error)}); use one job"
            ) from error
        run = self._in_processes if self.is_local else self._on_cluster
        return run(secrets.token_hex(8), parcel, tasks)

    def _in_processes(self, token: str, parcel: bytes, tasks: Sequence[Any]) -> Iterator[Any]:
        threads = str(max(cpu_count() // self.size, 1))
        limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        remaining = dict(enumerate(tasks))
        crashes = 0
        while remaining:
            pool = ProcessPoolExecutor(min(self.size, len(remaining)), env=limits)
            try:
                places = {pool.submit(_do, token, parcel, it): i for i, it in remaining.items()}
                for future in as_completed(places):
                    result = future.result()
                    del remaining[places[future]]
                    crashes = 0
                    yield result
            except BrokenExecutor as error:
                crashes += 1
                if crashes == _MAX_CRASHES:
                    raise _keep_dying(error) from error
            finally:
                pool.shutdown(kill_workers=bool(remaining))

    def _on_cluster(self, token: str, parcel: bytes, tasks: Sequence[Any]) -> Iterator[Any]:
        import distributed

        # It is sent once, and unlike scattered data it is never lost.
        stored = self._client.submit(bytes, parcel)
        futures = [self._client.submit(_do, token, stored, task) for task in tasks]
        for future in distributed.as_completed(futures, loop=self._client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker as error:
                raise _keep_dying(error) from error


def _do(token: str, parcel: bytes, task: Any) -> Any:
    """Do one task, in a worker."""
    with _lock:
        if token not in _loaded:
            if _loaded and hasattr(earlier := _loaded.popitem()[1], "close"):
                earlier.close()
            try:
                _loaded[token], registration = pickle.loads(parcel)
            except (ImportError, AttributeError) as error:
                raise McgError(f"a worker lacks code that it needs: {first_line(error)}") from error
            if registration:
                gym.registry[registration.id] = registration
        return _loaded[token](task)


def _keep_dying(error: BaseException) -> McgError:
    return McgError(f"the workers keep dying: {first_line(error)}")
