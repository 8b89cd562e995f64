"""Playing a sweep's games here, in local processes, or on a Dask cluster."""

import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor

import joblib

from mcg._errors import McgError, first_line
from mcg.eval._trial import Arena, Condition, Outcome, Plan

Batches = dict[int, list[Condition]]
"""The conditions to play for each game number. They share a message, so they share a worker."""
Result = tuple[int, Condition, Outcome]

_MAX_CRASHES = 3
_CONNECT_SECONDS = 5

_arenas: dict[str, Arena] = {}
_arena_lock = threading.Lock()  # A Dask worker may have threads, and an arena has state.


def play_here(arena: Arena, batches: Batches) -> Iterator[Result]:
    """Play in this process."""
    for index, conditions in batches.items():
        for condition in conditions:
            yield index, condition, arena.play(index, condition)


def play_in_processes(plan: Plan, batches: Batches, jobs: int) -> Iterator[Result]:
    """Play in `jobs` processes. If one dies, the unfinished games go to new ones."""
    remaining, token, crashes = dict(batches), secrets.token_hex(8), 0
    while remaining:
        tasks = [joblib.delayed(_play_batch)(token, plan, *batch) for batch in remaining.items()]
        try:
            pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
            for results in pool(tasks):
                del remaining[results[0][0]]
                crashes = 0
                yield from results
        except BrokenExecutor as error:
            crashes += 1
            if crashes == _MAX_CRASHES:
                raise McgError(f"the workers keep dying: {first_line(error)}") from error


def play_on_cluster(plan: Plan, batches: Batches, scheduler: str) -> Iterator[Result]:
    """Play on a Dask cluster, whose scheduler gives a lost worker's games to another."""
    try:
        import distributed
    except ImportError as error:
        raise McgError(
            "a scheduler needs an extra: pip install 'markov-coding-games[dask]'"
        ) from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise McgError(f"cannot reach the scheduler {scheduler}: {first_line(error)}") from error
    token = secrets.token_hex(8)
    with client:
        futures = [client.submit(_play_batch, token, plan, *batch) for batch in batches.items()]
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield from future.result()
            except distributed.KilledWorker as error:
                raise McgError(f"the workers keep dying: {first_line(error)}") from error


def _play_batch(token: str, plan: Plan, index: int, conditions: list[Condition]) -> list[Result]:
    with _arena_lock:
        if token not in _arenas:
            _arenas.clear()
            _arenas[token] = Arena(plan)
        return list(play_here(_arenas[token], {index: conditions}))
