"""Playing a sweep's games here, in local processes, or on a Dask cluster."""

import hashlib
import math
import pickle
import secrets
import threading
from collections.abc import Generator, Iterator
from contextlib import closing

import cloudpickle

from mcg._utils.errors import McgError, first_line
from mcg._utils.workers import worker_pool
from mcg.eval._plan import Plan, check_fingerprints, fingerprints_of
from mcg.eval._worker import Batches, Result, Worker
from mcg.priors import LanguageModel, load_prior

# A worker process keeps its loaded game and prior from task to task, under the payload's hash.
_workers: dict[bytes, Worker] = {}
_worker_lock = threading.Lock()  # Dask may call from several threads, and a `Worker` has state.


def play_batches(
    plan: Plan, model: LanguageModel | None, batches: Batches, jobs: int, scheduler: str | None
) -> Generator[Result, None, None]:
    """Play on the cluster at `scheduler`, or else in `jobs` processes. `model` is the plan's."""
    if scheduler or (jobs > 1 and batches):
        yield from _play_elsewhere(_serialise(plan, model), batches, plan.slots, jobs, scheduler)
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


def _play_elsewhere(
    payload: bytes, batches: Batches, slots: int, jobs: int, scheduler: str | None
) -> Iterator[Result]:
    with worker_pool(jobs, scheduler) as pool:
        for results in pool.map(_play_task, payload, _tasks(batches, slots, pool.size)):
            yield from results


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
