"""Reading a message from footage.

Several watchers may fit the footage. They take turns a segment at a time, under one budget of risk.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import KeyLike, Message
from mcg.codes.spinal import (
    BITS_TO_FIND,
    MessageBlock,
    NonceSearch,
    SoftDecisions,
    SpinalCode,
    SpinalDecoder,
)
from mcg.envs import GameLike
from mcg.watching._backend import Segment, Source, Tracker
from mcg.watching._packet import secret_of, unpack
from mcg.watching._watcher import Watcher, WatcherLike, watchers_for
from mcg.watching.footage import split_columns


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


def watch(
    game: GameLike | Watcher,
    footage: PathLike,
    *,
    agent: Any = None,
    temperature: float | None = None,
    watcher: WatcherLike = None,
    key: KeyLike = None,
    tracker: Tracker | None = None,
    columns: str | Sequence[str | int] | None = None,
    body: str | None = None,
    frame_rate: float | None = None,
    progress: bool = False,
) -> Sighting:
    """Read a broadcast, or raise `UnreadError`. A wrong message has a chance of at most 2**-32.

    That bound holds over all the watchers, nonces, starts and clocks that are tried.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id or an environment. Or a watcher, or
            its folder, which needs no game.
        footage: A log of states if it ends in .csv, .tsv, .txt or .tum, or a ROS bag. Anything
            else is a video, or a folder of its frames.
        agent: The one that played, which chooses or checks the watcher.
        temperature: For a model that is given as `agent`, as in `mcg.load_agent`.
        watcher: One from `train_watcher`, or its folder. The default is each bundled one.
        key: The sender's `mcg.stego.Key`, or its file.
        tracker: The function that the watcher was trained with, unless it is built in.
        columns: Those of a log that hold the observation, in order: names, positions from 1, or
            ranges. They may be in one string, as in "x,v,4-5".
        body: The rigid body or topic to read, in a file of poses that has several.
        frame_rate: The frames a second at which a video was filmed, if its file does not say.
        progress: Show a bar on standard error.
    """
    source = Source(footage, tracker, split_columns(columns), body, frame_rate)
    watchers = watchers_for(game, source, agent, temperature, watcher)
    return read(source, watchers, secret_of(key), progress)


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
        _Decoding(each, each.backend.segments(source), secret, risk / len(watchers))
        for each in watchers
    ]
    for attempt in in_turns(attempts, progress):
        block = attempt.advance()
        if block:
            return Sighting(unpack(block), *attempt.decoder.evidence())
    raise _failure(attempts, bool(secret))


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


class _Decoding(Attempt):
    """An attempt to decode, with its `share` of the risk of a wrong message."""

    def __init__(
        self, watcher: Watcher, segments: Iterator[Segment], secret: bytes, share: float
    ) -> None:
        super().__init__(segments)
        self.watcher, self.recognised = watcher, False
        dimensions = watcher.backend.dimensions
        nonces = NonceSearch(secret, dimensions) if secret else None
        self.decoder = SpinalDecoder(SpinalCode(secret, dimensions), share, nonces)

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


def _failure(attempts: list[_Decoding], keyed: bool) -> McgError:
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
