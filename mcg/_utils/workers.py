"""Shipping independent tasks to local processes, or to a Dask cluster.

Local processes come from joblib's executor, and not from its `Parallel`, which gives up when a
worker dies and keeps its processes, with their old modules and folder, from one call to the next.

Local workers end with their caller, however it stops. Each task that is under way first gets one
`KeyboardInterrupt`, or `SystemExit` on SIGTERM, and some time to save its work.
"""

import _thread
import logging
import os
import pickle
import queue
import secrets
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from multiprocessing import Pipe, connection
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from tqdm import tqdm

from mcg._utils.errors import McgError, first_line, missing_extra

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_Results = Generator[Any, None, None]

# Local workers are started again this often in a row before the run gives up.
_MAX_CRASHES = 3
# A task that is stopped has this long to save its work. It is what Slurm allows by default.
_GRACE_SECONDS = 30
# A cluster that returns nothing for this long is asked whether it has any workers.
_QUIET_SECONDS = 2
# A scheduler that does not answer within this time counts as unreachable.
_CONNECT_SECONDS = 5
# These variables share the cores out among local workers.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# In a worker: the work that it has loaded, under the token of the call that sent it.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()  # Dask may call from several threads, and work may have state.
_stopped = threading.Event()  # A local worker then starts no further task.


@contextmanager
def worker_pool(jobs: int, scheduler: str | None) -> Iterator["WorkerPool"]:
    """Give the cluster at the address `scheduler`, or else `jobs` local processes."""
    if not scheduler:
        with closing(WorkerPool(jobs)) as pool:
            yield pool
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
    log = logging.getLogger("distributed.client")
    with ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        stack.enter_context(client)
        try:
            yield stack.enter_context(closing(WorkerPool(max(len(client.nthreads()), 1), client)))
        except Exception as error:
            is_lost = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if client.status == "running" and not is_lost:
                raise
            log.setLevel(logging.CRITICAL)  # The client would report each attempt to reconnect.
            raise McgError(f"the scheduler {scheduler} is gone, or dropped the work") from error


class WorkerPool:
    """Workers in other processes. If one dies, another takes its tasks.

    Attributes:
        size: The number of workers.
        is_local: Whether they are sure to see the caller's folders.
    """

    def __init__(self, size: int, client: Any = None) -> None:
        self.size, self.is_local, self._client = size, client is None, client
        self._maps = ExitStack()

    def close(self) -> None:
        """Stop whatever is under way."""
        self._maps.close()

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
        return self._maps.enter_context(closing(run(secrets.token_hex(8), parcel, tasks)))

    def _in_processes(self, token: str, parcel: bytes, tasks: Sequence[Any]) -> _Results:
        remaining = dict(enumerate(tasks))
        crashes = 0
        while remaining:
            running: dict[Future[Any], int] = {}
            waiting = iter(list(remaining.items()))
            try:
                with _processes(min(self.size, len(remaining)), running) as executor:
                    while remaining:
                        # Few are handed out at once, so that few are left to turn down at a stop.
                        for place, task in islice(waiting, 2 * self.size - len(running)):
                            running[executor.submit(_do, token, parcel, task)] = place
                        done = wait(running, return_when=FIRST_COMPLETED).done
                        for future in sorted(done, key=lambda it: it.exception() is not None):
                            result = future.result()
                            del remaining[running.pop(future)]
                            crashes = 0
                            yield result
            except BrokenExecutor as error:
                crashes += 1
                if crashes == _MAX_CRASHES:
                    raise _keep_dying(error) from error

    def _on_cluster(self, token: str, parcel: bytes, tasks: Sequence[Any]) -> _Results:
        import distributed

        # It is sent once, and unlike scattered data it is never lost.
        stored = self._client.submit(bytes, parcel)
        futures = [self._client.submit(_do, token, stored, task) for task in tasks]
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(done.put)
        for _ in futures:
            try:
                yield self._next_of(done).result()
            except distributed.KilledWorker as error:
                raise _keep_dying(error) from error

    def _next_of(self, done: "queue.SimpleQueue[Any]") -> Any:
        """Wait for a cluster's next future, and say so if nobody is there to finish one."""
        has_workers = True
        while True:
            try:
                return done.get(timeout=_QUIET_SECONDS)
            except queue.Empty:
                had_workers, has_workers = has_workers, bool(self._client.nthreads())
            if had_workers and not has_workers:
                address = self._client.scheduler.address
                warnings.warn(f"waiting for workers, as {address} has none", stacklevel=2)


@contextmanager
def _processes(count: int, running: dict[Future[Any], int]) -> Iterator[ProcessPoolExecutor]:
    """Give local workers, and end them once those of `running` have stopped or had their time."""
    threads = str(max(cpu_count() // count, 1))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    # Nothing is sent through these. A worker sees them close, even if this process is killed.
    (stop, go_on), (gone, alive) = Pipe(duplex=False), Pipe(duplex=False)
    earlier = set(threading.enumerate())
    executor = ProcessPoolExecutor(count, initializer=_follow, initargs=(stop, gone), env=limits)
    with stop, gone, alive:
        try:
            yield executor
        finally:
            try:
                go_on.close()
                wait(running, _GRACE_SECONDS)  # A second Ctrl-C cuts this short.
            finally:
                executor.shutdown(kill_workers=bool(running))
                # The executor does not wait for this thread, which frees its semaphores. An exit in
                # the middle of that is reported as a leak.
                for thread in set(threading.enumerate()) - earlier:
                    if thread.name == "QueueFeederThread":
                        thread.join(1)


def _follow(stop: Any, gone: Any) -> None:
    """Make a local worker stop its task when `stop` closes, and exit when `gone` does."""

    def interrupt(number: int, _frame: object) -> None:
        if not _stopped.is_set():  # A second signal must not cut a checkpoint short.
            _stopped.set()
            if _lock.locked():
                raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def watch() -> None:
        connection.wait([stop])
        if hasattr(signal, "pthread_kill"):  # Only a real signal ends a blocking call.
            signal.pthread_kill(main_thread, signal.SIGINT)
        else:
            _thread.interrupt_main()
        connection.wait([gone])  # An earlier exit would make the executor kill the other workers.
        _lock.acquire(timeout=_GRACE_SECONDS)
        os._exit(1)

    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed worker would leak.
    main_thread = threading.get_ident()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    threading.Thread(target=watch, daemon=True).start()


def _do(token: str, parcel: bytes, task: Any) -> Any:
    """Do one task, in a worker."""
    with _lock:
        if _stopped.is_set():
            raise KeyboardInterrupt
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
