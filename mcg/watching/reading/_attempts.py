"""Going through footage with several watchers, which take turns a segment at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg.codes.spinal import SoftDecisions
from mcg.watching._backend import Segment


class Attempt:
    """One watcher's pass through the footage.

    Attributes:
        steps: How many it has been through.
        finished: Whether the footage has ended, or an error has ended the attempt.
        error: That error. Another watcher may do without what this one lacks.
    """

    def __init__(self, segments: Iterator[Segment]) -> None:
        self._segments = segments
        self.steps, self.finished = 0.0, False
        self.error: McgError | None = None

    @property
    def found_pilots(self) -> bool:
        """Whether it has found a broadcast, and so goes on alone for as long as it has footage."""
        return False

    def take_segment(self, use: Callable[[Iterable[SoftDecisions]], None]) -> None:
        """Give the next segment's candidates to `use`, if there is one."""
        try:
            segment = next(self._segments, None)
            if segment:
                self.steps += segment.steps
                use(segment.candidates)
        except McgError as error:
            segment, self.error = None, error
        self.finished = segment is None


_Attempt = TypeVar("_Attempt", bound=Attempt)


def in_turns(attempts: Sequence[_Attempt], progress: bool) -> Iterator[_Attempt]:
    """Yield whichever is to take the next segment, until all have finished.

    So long footage is not read to its end by a watcher that sees nothing in it.
    """
    with tqdm(None, "Watching", unit=" steps", leave=False, disable=not progress) as bar:
        while not all(each.finished for each in attempts):
            unfinished = [each for each in attempts if not each.finished]
            attempt = min(unfinished, key=lambda each: (not each.found_pilots, each.steps))
            yield attempt
            bar.update(max(round(attempt.steps) - bar.n, 0))
