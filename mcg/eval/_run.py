"""Running any sweep: playing the games that its journal lacks."""

import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from mcg._portable import fingerprint_of
from mcg._utils.files import PathLike
from mcg._utils.progress import ticking
from mcg.eval._dispatch import play_batches
from mcg.eval._journal import Journal, cached_journal
from mcg.eval._plan import Plan, game_fingerprint
from mcg.eval._worker import Batches
from mcg.priors import LanguageModel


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
    ) -> dict[Any, list[Any]]:
        """Return each condition's outcomes. Its key must hash all that decides them.

        `agents` are as the user gave them. Only named ones are sure to be the same in a later run.
        """
        temporary = None
        if self.journal is None and all(isinstance(each, str | os.PathLike) for each in agents):
            temporary = cached_journal(fingerprint_of(list(keys.values())))
        finished = Journal(temporary if self.journal is None else Path(self.journal), outcome_type)
        suffix = finished.suffix_for(plan.game, game_fingerprint(plan))
        names = {each: [f"{keys[each]}{suffix}-{n}" for n in range(self.games)] for each in keys}

        batches: Batches = {}
        for index, condition in itertools.product(range(self.games), keys):
            if names[condition][index] not in finished.outcomes:
                batches.setdefault(index, []).append(condition)
        total = self.games * len(keys)
        done = total - sum(map(len, batches.values()))
        style = {"unit": "game", "smoothing": 0, "leave": False, "disable": not self.progress}
        bar = tqdm(None, "Playing", total, initial=done, **style)
        results = play_batches(plan, model, batches, self.jobs, self.scheduler)
        with bar, ticking(bar), closing(results):
            for index, condition, outcome in results:
                finished.add(names[condition][index], outcome)
                bar.update()
        if temporary:
            temporary.unlink(missing_ok=True)
        return {each: [finished.outcomes[name] for name in names[each]] for each in keys}


def as_list(values: Any) -> list[Any]:
    """One value stands for a list of one."""
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
