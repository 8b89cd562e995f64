"""Running independent trials so that they share a language model's forward passes."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TypeVar

from mcg.priors.models import in_lockstep

_Case = TypeVar("_Case")
_Result = TypeVar("_Result")


def batched_trials(
    trial: Callable[[_Case], _Result], cases: Sequence[_Case], slots: int
) -> Iterator[tuple[_Case, _Result]]:
    """Yield each case with its result, as it finishes. Up to `slots` trials run at once."""
    unplayed = iter(cases)

    def play() -> Generator[tuple[_Case, _Result], None, None]:
        for case in unplayed:
            yield case, trial(case)

    slots = min(slots, len(cases))
    return in_lockstep(play() for _ in range(slots)) if slots > 1 else play()
