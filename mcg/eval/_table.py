"""Playing a process's share of a sweep: several games at once, where a large prior gains by it."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress

from mcg.eval._plan import Plan, random_play
from mcg.eval._trial import Arena, Condition, Outcome
from mcg.models import in_lockstep
from mcg.priors import LanguageModel

Batches = dict[int, list[Condition]]
"""The conditions to play for each game number. They share a message, so they share a worker."""
Result = tuple[int, Condition, Outcome]


class Table:
    """Each seat has its own arena. Their games take turns, and share passes over the model."""

    def __init__(self, plan: Plan, model: LanguageModel | None) -> None:
        self._plan, self._model = plan, model
        self._arena: Arena | None = None

    def close(self) -> None:
        if self._arena:
            self._arena.close()

    def play(self, batches: Batches) -> Generator[Result, None, None]:
        """Play in any order, with as many seats as the plan has."""
        queue, seats = iter(batches.items()), min(self._plan.seats, len(batches))
        if seats > 1:
            yield from in_lockstep(self._seat(queue) for _ in range(seats))
        else:
            self._arena = self._arena or Arena(self._plan, self._model)
            yield from _play(self._arena, queue)

    def _seat(self, queue: Iterator[tuple[int, list[Condition]]]) -> Generator[Result, None, None]:
        with closing(Arena(self._plan, self._model)) as arena:
            yield from _play(arena, queue)


def seats_for(plan: Plan, model: LanguageModel | None, tokens: int) -> int:
    """Return how many games a process should play at once. It must not change any of them."""
    if model is None or not all(isinstance(coupler, str) for coupler in plan.couplers.values()):
        return 1  # A user's coupler may keep state between games.
    length = len(model.predictor.start.tokens) + tokens
    seats = model.predictor.checkpoint.network.batch_size(length)
    return seats if seats > 1 and _copies_are_independent(plan) else 1


def _play(arena: Arena, queue: Iterator[tuple[int, list[Condition]]]) -> Iterator[Result]:
    for index, conditions in queue:
        for condition in conditions:
            yield index, condition, arena.play(index, condition)


def _copies_are_independent(plan: Plan) -> bool:
    """An environment may keep global state, such as NumPy's generator, or need the main thread."""

    def seat() -> Generator[list[object], None, None]:
        with plan.make_env() as first, plan.make_env() as second:
            yield [list(random_play(first, 0)), list(random_play(second, 1))]
            turns = zip(random_play(first, 0), random_play(second, 1), strict=True)
            yield list(map(list, zip(*turns, strict=True)))

    with suppress(Exception):
        alone, in_turns = in_lockstep([seat()])
        return alone == in_turns
    return False
