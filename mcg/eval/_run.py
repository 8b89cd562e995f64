"""Running any sweep: playing the games that its journal lacks, here or on workers."""

import itertools
import math
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from mcg._legacy.journals import format_1_names
from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file, check_writable
from mcg._utils.progress import ticking
from mcg._utils.workers import worker_pool
from mcg.envs import registration_of
from mcg.eval._journal import Journal, cached_journal, named_journal
from mcg.eval._limits import check_games
from mcg.eval._plan import Plan, Subject, check_proofs
from mcg.eval._statistics import Row, as_csv
from mcg.priors import LanguageModel

Batches = dict[int, list[Any]]
"""The conditions to play for each game number. They share a message, so they share a worker."""
Result = tuple[int, Any, Any]
"""A game's number, its condition and its outcome."""


class Key(NamedTuple):
    """All that decides a condition's games, beside the game and the seed. Journals rest on it."""

    settings: Any
    subjects: list[Subject]


@dataclass(frozen=True)
class Run:
    """How many games a row has, and where they are played and kept. These are as in `sweep`."""

    games: int
    jobs: int
    scheduler: str | None
    journal: PathLike | None
    resume: bool
    per_game: PathLike | None
    progress: bool

    def __post_init__(self) -> None:
        check_games(self.games)
        if self.jobs < 1:
            raise McgError(f"jobs must be at least 1, not {self.jobs}")
        if self.per_game is not None:
            check_writable(self.per_game)
            if self.journal and Path(self.journal).resolve() == Path(self.per_game).resolve():
                raise McgError(f"{self.per_game} is the journal; give per_game another file")

    def play(
        self,
        plan: Plan,
        model: LanguageModel | None,
        keys: dict[Any, Key],
        outcome_type: Callable[..., Any],
        old_keys: Callable[[], dict[Any, str]],
    ) -> dict[Any, list[Any]]:
        """Return each condition's outcomes. `old_keys` gives its key in a journal of format 1."""
        total = self.games * len(keys)
        check_games(total)
        game = Subject(f"game {plan.game.name}", plan.game_fingerprint())
        # Functions that make different games often have one name.
        scope = plan.game.environment if hasattr(plan.game, "function") else plan.game.name
        names, stems = {}, set()
        for each, (settings, subjects) in keys.items():
            stem = fingerprint_of(plan.seed, settings, [it.fingerprint for it in (game, *subjects)])
            while stem in stems:  # A fingerprint can miss a difference, so rows share no games.
                stem = fingerprint_of(stem)
            stems.add(stem)
            names[each] = [f"{stem}-{number}" for number in range(self.games)]

        with self._open_journal([scope, plan.seed], keys.values(), outcome_type) as journal:
            for name, fingerprint in itertools.chain(
                [game], *(it.subjects for it in keys.values())
            ):
                if name:
                    journal.vouch_for(scope, name, fingerprint)
            if journal.is_format_1:
                journal.rename(format_1_names(journal.notes, plan, old_keys(), names))
            batches: Batches = {}
            for index, condition in itertools.product(range(self.games), keys):
                if names[condition][index] not in journal.outcomes:
                    batches.setdefault(index, []).append(condition)
            done = total - sum(map(len, batches.values()))
            style = {"unit": "game", "smoothing": 0, "leave": False, "disable": not self.progress}
            bar = tqdm(None, "Playing", total, initial=done, **style)
            with bar, ticking(bar), closing(self._results(plan, model, batches)) as results:
                for index, condition, outcome in results:
                    journal.add(names[condition][index], outcome)
                    bar.update()
        return {each: [journal.outcomes[name] for name in names[each]] for each in keys}

    def rows(
        self,
        plan: Plan,
        labels: dict[Any, Row],
        outcomes: dict[Any, list[Any]],
        measures: Callable[[Any, list[Any]], Row],
        **setting: Any,
    ) -> list[Row]:
        """Return each condition's row, and write each game's if that was asked for."""
        origin = {"game": plan.game.name, **setting, "seed": plan.seed}
        origin["version"] = version("markov-coding-games")
        if self.per_game is not None:
            games = (
                labels[each] | {"trial": trial, **outcome.per_game()} | origin
                for each in labels
                for trial, outcome in enumerate(outcomes[each])
            )
            with atomic_file(self.per_game) as file:
                file.write(as_csv(games).encode(errors="surrogateescape"))
        return [labels[each] | measures(each, outcomes[each]) | origin for each in labels]

    def _open_journal(
        self, setting: list[Any], keys: Iterable[Key], outcome_type: Callable[..., Any]
    ) -> AbstractContextManager[Journal]:
        if self.journal is not None:
            return named_journal(Path(self.journal), outcome_type)
        # The same call finds it again, whatever has become of the things that it names.
        asked = [(key.settings, [it.name or it.fingerprint for it in key.subjects]) for key in keys]
        return cached_journal(fingerprint_of(setting, asked), outcome_type, self.resume)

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
        self._plan, self._proofs = plan, plan.proofs(model)
        self._worker: Any = None

    def __call__(self, batches: Batches) -> list[Result]:
        if self._worker is None:
            model = self._plan.load_prior()
            check_proofs(self._proofs, self._plan.proofs(model))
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


def as_list(values: Any) -> list[Any]:
    """One value stands for a list of one."""
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
