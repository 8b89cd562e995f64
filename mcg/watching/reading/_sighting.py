"""Reading footage with several watchers in turn, under one budget of risk."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

from mcg._utils.errors import McgError
from mcg.codes import Message
from mcg.codes.spinal import BITS_TO_FIND, MessageBlock, SoftDecisions, SpinalCode, SpinalDecoder
from mcg.watching._backend import Segment, Source
from mcg.watching._packing import unpack
from mcg.watching._watcher import Watcher
from mcg.watching.reading._attempts import Attempt, in_turns


@dataclass(frozen=True)
class Sighting:
    """A verified message.

    Attributes:
        message: A `str` if one was broadcast, and otherwise `bytes`.
        steps: How many steps of the broadcast were seen before it was read.
        bits: The readable bits that they held, the pilots' and the check's included.
    """

    message: Message
    steps: int
    bits: float


class UnreadError(McgError):
    """The footage gave no verified message.

    Attributes:
        found: Whether it holds a broadcast under this key.
        more_steps: If so, about how many more steps of it are needed.
    """

    def __init__(self, cause: str, more_steps: int | None = None) -> None:
        super().__init__(cause)
        self.found = more_steps is not None
        self.more_steps = more_steps


def read(
    source: Source,
    watchers: list[Watcher],
    secret: bytes,
    progress: bool = False,
    risk: float = 1.0,
) -> Sighting:
    """Go through the footage a segment at a time, and stop as soon as the message is verified.

    The watchers divide `risk` among them, which is a share of the 2**-32 of a wrong message.
    """
    attempts = [
        _Attempt(each, each.backend.segments(source), secret, risk / len(watchers))
        for each in watchers
    ]
    for attempt in in_turns(attempts, progress):
        block = attempt.advance()
        if block:
            return Sighting(unpack(block), *attempt.decoder.evidence_for(block))
    raise _failure(attempts, bool(secret))


class _Attempt(Attempt):
    """An attempt to decode, with its `share` of the risk of a wrong message."""

    def __init__(
        self, watcher: Watcher, segments: Iterator[Segment], secret: bytes, share: float
    ) -> None:
        super().__init__(segments)
        self.watcher, self.recognised = watcher, False
        self.decoder = SpinalDecoder(SpinalCode(secret, watcher.backend.dimensions), share)

    @property
    def found_pilots(self) -> bool:
        return self.decoder.found

    def advance(self) -> MessageBlock | None:
        """Take in one more segment, and return the message's block if it is now verified."""
        self.take_segment(lambda candidates: self.decoder.add(self._track_recognition(candidates)))
        return self.decoder.read(last=self.finished)

    def _track_recognition(self, candidates: Any) -> Generator[SoftDecisions, None, None]:
        verdict = yield from candidates
        self.recognised |= verdict is not False

    def length(self, steps: float) -> str:
        rounded, rate = f"{float(f'{steps:.2g}'):,.0f}", self.watcher.backend.rate
        return f"{rounded} steps ({steps / rate:.0f} s)" if rate else f"{rounded} rows"


def _failure(attempts: list[_Attempt], keyed: bool) -> McgError:
    """Say what went wrong, with the likeliest cause first."""
    errors = [each.error for each in attempts if each.error]
    if len(errors) == len(attempts):
        return errors[0]
    shortfalls = [(each.decoder.shortfall(), each) for each in attempts]
    found = [(shortfall, each) for shortfall, each in shortfalls if shortfall]
    if found:
        (size, sure, steps, more), attempt = min(found, key=lambda pair: pair[0].more_steps)
        basis = (
            f"it holds {size:,} bytes" if sure else f"if it holds {size:,} bytes, which is a guess"
        )
        start = f"a broadcast was found in {attempt.length(steps)}, but reading it takes about"
        return UnreadError(f"{start} {attempt.length(more)} more ({basis})", more)
    # Of a game's watchers, the last is the one that asks least of the footage.
    attempt = [each for each in attempts if not each.error][-1]
    backend = attempt.watcher.backend
    causes = [f"it has {'another' if keyed else 'a'} key", "there is none"]
    if backend.agent:
        causes.append(f"another agent than {backend.agent['name']} played")
    causes.insert(len(causes) if attempt.recognised else 0, backend.failure_hint())
    least = BITS_TO_FIND / max(*(each.watcher.bits for each in attempts), 1e-3)
    if attempt.steps < least and (attempt.recognised or attempt.steps < least / 4):
        causes.insert(
            0, f"that is too little, as even finding one can take {attempt.length(least)}"
        )
    causes[:0] = [f"another watcher is needed, but {error}" for error in errors[:1]]
    summary = f"no broadcast was found in {attempt.length(attempt.steps)}"
    return UnreadError(f"{summary}: most likely {'; or '.join(causes)}")
