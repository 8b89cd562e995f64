"""Running any sweep: playing the games that its journal lacks, here or on workers."""

import itertools
import json
import math
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from mcg._legacy.journals import FIRST_LINE_1, format_1_names
from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, cache_folder, read_bytes
from mcg._utils.progress import ticking
from mcg._utils.workers import worker_pool
from mcg.envs import registration_of
from mcg.eval._plan import Plan, check_fingerprints, fingerprints_of, game_fingerprint
from mcg.priors import LanguageModel, load_prior

Batches = dict[int, list[Any]]
"""The conditions to play for each game number. They share a message, so they share a worker."""
Result = tuple[int, Any, Any]
"""A game's number, its condition and its outcome."""

# Marks a file as a journal, and gives its format.
_FIRST_LINE = b'{"mcg_journal": 2}'


class Run(NamedTuple):
    """How many games a row has, and where they are played and kept. These are as in `sweep`."""

    games: int
    jobs: int
    scheduler: str | None
    journal: PathLike | None
    progress: bool

    def play(
        self,
        plan: Plan,
        model: LanguageModel | None,
        keys: dict[Any, str],
        outcome_type: Callable[..., Any],
        agents: Sequence[Any],
        old_keys: Callable[[], dict[Any, str]] | None = None,
    ) -> dict[Any, list[Any]]:
        """Return each condition's outcomes. Its key must hash all that decides them.

        `agents` are as the user gave them. Only named ones are sure to be the same in a later run.
        `old_keys` gives the keys in a journal of format 1, if they were others.
        """
        temporary = None
        if self.journal is None and all(isinstance(each, str | os.PathLike) for each in agents):
            temporary = _cached_journal(fingerprint_of(list(keys.values())))
        finished = Journal(temporary if self.journal is None else Path(self.journal), outcome_type)
        game = game_fingerprint(plan)  # Two games under one id must share no outcome.
        stems = {each: fingerprint_of(key, game) for each, key in keys.items()}
        names = {each: [f"{stems[each]}-{n}" for n in range(self.games)] for each in keys}
        if finished.is_format_1:
            earlier = old_keys() if old_keys else keys
            finished.rename(format_1_names(finished.notes, plan.game, game, earlier, names))

        batches: Batches = {}
        for index, condition in itertools.product(range(self.games), keys):
            if names[condition][index] not in finished.outcomes:
                batches.setdefault(index, []).append(condition)
        total = self.games * len(keys)
        done = total - sum(map(len, batches.values()))
        style = {"unit": "game", "smoothing": 0, "leave": False, "disable": not self.progress}
        bar = tqdm(None, "Playing", total, initial=done, **style)
        with bar, ticking(bar), closing(self._results(plan, model, batches)) as results:
            for index, condition, outcome in results:
                finished.add(names[condition][index], outcome)
                bar.update()
        if temporary:
            temporary.unlink(missing_ok=True)
        return {each: [finished.outcomes[name] for name in names[each]] for each in keys}

    def _results(
        self, plan: Plan, model: LanguageModel | None, batches: Batches
    ) -> Generator[Result, None, None]:
        if not self.scheduler and (self.jobs == 1 or not batches):
            with closing(plan.worker(plan, model)) as worker:
                yield from worker.play(batches)
            return
        with worker_pool(self.jobs, self.scheduler) as pool:
            work, tasks = _RemotePlan(plan, model), _tasks(batches, plan.slots, pool.size)
            for results in pool.map(work, tasks, registration_of(plan.game.environment)):
                yield from results


class _RemotePlan:
    """Plays a plan's games in another process, once that proves to hold what this one does."""

    def __init__(self, plan: Plan, model: LanguageModel | None) -> None:
        self._plan, self._fingerprints = plan, fingerprints_of(plan, model)
        self._worker: Any = None

    def __call__(self, batches: Batches) -> list[Result]:
        if self._worker is None:
            model = load_prior(self._plan.prior, **self._plan.prior_settings)
            check_fingerprints(self._fingerprints, fingerprints_of(self._plan, model))
            self._worker = self._plan.worker(self._plan, model)
        return list(self._worker.play(batches))

    def close(self) -> None:
        if self._worker:
            self._worker.close()


def _tasks(batches: Batches, slots: int, workers: int) -> list[Batches]:
    """Deal the games into even tasks of at most `slots`, the same number for each worker."""
    games = list(batches.items())
    count = min(workers * math.ceil(len(games) / (workers * slots)), len(games))
    return [dict(games[first::count]) for first in range(count)]


class Journal:
    """Finished games, a line each, by a key that hashes all that decides them.

    Without a path it is only in memory.

    Attributes:
        outcomes: By key.
        notes: What the lines that are no game say.
        is_format_1: Whether the file may hold that format's keys too.
    """

    def __init__(self, path: Path | None, outcome_type: Callable[..., Any]) -> None:
        self._path = path
        self.outcomes: dict[str, Any] = {}
        self.notes: dict[str, str] = {}
        data = read_bytes(path) if path and path.exists() else b""
        self.is_format_1 = data.startswith(FIRST_LINE_1)
        if not data:
            self._append(_FIRST_LINE)
        elif not (data.startswith(_FIRST_LINE) or self.is_format_1):
            raise McgError(f"{path} is not a sweep's journal; choose another path")
        for line in data.splitlines()[1:]:
            with suppress(ValueError, TypeError):  # A line that a crash cut short is played again.
                entry = json.loads(line)
                if isinstance(entry, dict):
                    self.notes |= entry
                else:
                    key, *outcome = entry
                    self.outcomes[key] = outcome_type(*outcome)

    def add(self, key: str, outcome: tuple[Any, ...]) -> None:
        """Keep a finished game."""
        self.outcomes[key] = outcome
        self._append(b"\n" + json.dumps([key, *outcome]).encode())

    def rename(self, names: dict[str, str]) -> None:
        """Know games by new keys. The file stays as it is."""
        self.outcomes = {names.get(key, key): each for key, each in self.outcomes.items()}

    def _append(self, data: bytes) -> None:
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                file.write(data)
        except OSError as error:
            raise McgError(f"cannot write the journal {self._path}: {error.strerror}") from error


def _cached_journal(name: str) -> Path | None:
    """Return a journal's path in the user's cache, if there is one. A damaged file is removed."""
    folder = cache_folder()
    if folder is None:
        return None
    path = folder / f"sweep-{name}.jsonl"
    if path.exists() and not read_bytes(path).startswith(_FIRST_LINE):
        path.unlink()
    return path


def as_list(values: Any) -> list[Any]:
    """One value stands for a list of one."""
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
