"""Playing one process's share of a sweep, several games at once if a large prior gains by it."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress

from mcg.eval._plan import Plan, random_play
from mcg.eval._trial import Condition, Outcome, TrialRunner
from mcg.priors import LanguageModel
from mcg.priors.models import in_lockstep

Batches = dict[int, list[Condition]]
"""The conditions to play for each game number. They share a message, so they share a worker."""
Result = tuple[int, Condition, Outcome]


class Worker:
    """Plays one game in each slot. The games take turns, and share forward passes of the prior."""

    def __init__(self, plan: Plan, model: LanguageModel | None) -> None:
        self._plan, self._model = plan, model
        self._runner: TrialRunner | None = None

    def close(self) -> None:
        if self._runner:
            self._runner.close()

    def play(self, batches: Batches) -> Generator[Result, None, None]:
        """Play in any order, with as many slots as the plan has."""
        queue, slots = iter(batches.items()), min(self._plan.slots, len(batches))
        if slots > 1:
            yield from in_lockstep(self._slot(queue) for _ in range(slots))
        else:
            self._runner = self._runner or TrialRunner(self._plan, self._model)
            yield from _play(self._runner, queue)

    def _slot(self, queue: Iterator[tuple[int, list[Condition]]]) -> Generator[Result, None, None]:
        with closing(TrialRunner(self._plan, self._model)) as runner:
            yield from _play(runner, queue)


def concurrent_games(plan: Plan, model: LanguageModel | None, tokens: int) -> int:
    """Return how many games a process should play at once. It must not change any of them."""
    if model is None or not all(isinstance(coupler, str) for coupler in plan.couplers.values()):
        return 1  # A user's coupler may keep state between games.
    slots = model.predictor.batch_size(tokens)
    return slots if slots > 1 and _copies_are_independent(plan) else 1


def _play(runner: TrialRunner, queue: Iterator[tuple[int, list[Condition]]]) -> Iterator[Result]:
    for index, conditions in queue:
        for condition in conditions:
            yield index, condition, runner.play(index, condition)


def _copies_are_independent(plan: Plan) -> bool:
    """An environment may keep global state, such as NumPy's generator, or need the main thread."""

    def slot() -> Generator[list[object], None, None]:
        with plan.make_env() as first, plan.make_env() as second:
            yield [list(random_play(first, 0)), list(random_play(second, 1))]
            turns = zip(random_play(first, 0), random_play(second, 1), strict=True)
            yield list(map(list, zip(*turns, strict=True)))

    with suppress(Exception):
        alone, in_turns = in_lockstep([slot()])
        return alone == in_turns
    return False
