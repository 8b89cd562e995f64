"""Playing a sweep's games here, in local processes, or on a Dask cluster."""

import hashlib
import math
import os
import pickle
import secrets
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import closing

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from mcg._errors import McgError, first_line, missing_extra
from mcg.eval._plan import Plan, check_fingerprints, fingerprints_of
from mcg.eval._worker import Batches, Result, Worker
from mcg.priors import LanguageModel, load_prior

_MAX_CRASHES = 3
_CONNECT_SECONDS = 5
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_workers: dict[bytes, Worker] = {}
_worker_lock = threading.Lock()  # Dask may call from several threads, and a `Worker` has state.


def play_batches(
    plan: Plan, model: LanguageModel | None, batches: Batches, jobs: int, scheduler: str | None
) -> Generator[Result, None, None]:
    """Play on the cluster at `scheduler`, or else in `jobs` processes. `model` is the plan's."""
    if scheduler:
        yield from _play_on_cluster(_serialise(plan, model), batches, plan.slots, scheduler)
    elif jobs > 1 and batches:
        yield from _play_in_processes(_serialise(plan, model), batches, plan.slots, jobs)
    else:
        with closing((plan.worker or Worker)(plan, model)) as worker:
            yield from worker.play(batches)


def _tasks(batches: Batches, slots: int, workers: int) -> list[Batches]:
    """Deal the games into even tasks of at most `slots`, the same number for each worker."""
    games = list(batches.items())
    count = min(workers * math.ceil(len(games) / (workers * slots)), len(games))
    return [dict(games[first::count]) for first in range(count)]


def _serialise(plan: Plan, model: LanguageModel | None) -> bytes:
    """Pack a plan with its fingerprints. The token tells it from an earlier sweep's."""
    contents = plan, fingerprints_of(plan, model), secrets.token_hex(8)
    try:
        return cloudpickle.dumps(contents)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise McgError(
            f"the game, an agent or a coupler cannot be sent to workers ({first_line(error)}); "
            "use one job"
        ) from error


def _play_in_processes(payload: bytes, batches: Batches, slots: int, jobs: int) -> Iterator[Result]:
    """Use new processes, since old ones keep old modules. If one dies, others take its games."""
    threads = str(max(cpu_count() // jobs, 1))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    remaining, crashes = dict(batches), 0
    while remaining:
        pool = ProcessPoolExecutor(min(jobs, len(remaining)), env=limits)
        try:
            futures = [
                pool.submit(_play_task, payload, task) for task in _tasks(remaining, slots, jobs)
            ]
            for future in as_completed(futures):
                results = future.result()
                for index, *_ in results:
                    remaining.pop(index, None)
                crashes = 0
                yield from results
        except BrokenExecutor as error:
            crashes += 1
            if crashes == _MAX_CRASHES:
                raise McgError(f"the workers keep dying: {first_line(error)}") from error
        finally:
            pool.shutdown(kill_workers=bool(remaining))


def _play_on_cluster(
    payload: bytes, batches: Batches, slots: int, scheduler: str
) -> Iterator[Result]:
    """Dask's scheduler gives a lost worker's games to another."""
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("a scheduler", "dask") from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise McgError(f"cannot reach the scheduler {scheduler}: {first_line(error)}") from error
    with client:
        shared = client.submit(bytes, payload)  # Sent once, and unlike scattered data never lost.
        tasks = _tasks(batches, slots, max(len(client.nthreads()), 1))
        futures = [client.submit(_play_task, shared, task) for task in tasks]
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield from future.result()
            except distributed.KilledWorker as error:
                raise McgError(f"the workers keep dying: {first_line(error)}") from error


def _play_task(payload: bytes, batches: Batches) -> list[Result]:
    token = hashlib.sha256(payload).digest()
    with _worker_lock:
        if token not in _workers:
            while _workers:
                _workers.popitem()[1].close()
            _workers[token] = _deserialise(payload)
        return list(_workers[token].play(batches))


def _deserialise(payload: bytes) -> Worker:
    try:
        plan, fingerprints, _ = pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise McgError(f"a worker lacks code that the sweep needs: {first_line(error)}") from error
    model = load_prior(plan.prior, **plan.prior_settings)
    check_fingerprints(fingerprints, fingerprints_of(plan, model))
    return (plan.worker or Worker)(plan, model)
