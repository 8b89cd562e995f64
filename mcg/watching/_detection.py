"""Testing whether footage holds a known message.

Each candidate of each segment gives an e-value, whose reciprocal bounds a p-value. The risk is
divided among the watchers and the candidates, as in a Bonferroni correction, so the least
bound is still a bound.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import KeyLike, Message, Payload
from mcg.codes.spinal import BlockTest, MessageBlock, SoftDecisions
from mcg.envs import GameLike
from mcg.watching._backend import Segment, Source, Tracker
from mcg.watching._packet import pack, secret_of
from mcg.watching._reading import Attempt, in_turns
from mcg.watching._watcher import Watcher, WatcherLike, watchers_for
from mcg.watching.footage import split_columns

_MAX_BITS = 1000  # More would round the bound to zero.


@dataclass(frozen=True)
class Detection:
    """The result of a test for a known message. It is true if the message was detected.

    Attributes:
        p_value: An upper bound. Footage without the message gives one this small with at most this
            probability, even if it holds another message under the same key.
        detected: Whether that is at most the level.
    """

    p_value: float
    detected: bool

    def __bool__(self) -> bool:
        return self.detected


def detect(
    game: GameLike | Watcher,
    footage: PathLike,
    message: Message,
    *,
    level: float = 1e-6,
    agent: Any = None,
    temperature: float | None = None,
    watcher: WatcherLike = None,
    key: KeyLike = None,
    tracker: Tracker | None = None,
    columns: str | Sequence[str | int] | None = None,
    body: str | None = None,
    frame_rate: float | None = None,
    progress: bool = False,
) -> Detection:
    """Test whether footage holds a known message. That takes less of it than reading one does.

    The bound holds over all the watchers, formats, nonces, starts and clocks that are tried. Long
    footage is gone through only until the level is reached. The other arguments are those of
    `watch`.

    Args:
        message: The one to look for. Text and its UTF-8 bytes count as the same message.
        level: The greatest p-value that counts as a detection.
    """
    if not 0 < level < 1:
        raise McgError(f"the level must be between 0 and 1, not {level}")
    source = Source(footage, tracker, split_columns(columns), body, frame_rate)
    watchers = watchers_for(game, source, agent, temperature, watcher)
    secret, blocks = secret_of(key), _blocks(message)
    searches = [
        _Testing(
            each.backend.segments(source),
            BlockTest(secret, each.backend.dimensions, blocks),
            share=1 / len(watchers),
        )
        for each in watchers
    ]
    for search in in_turns(searches, progress):
        search.take_segment(partial(search.test, level=level))
        if search.p_value <= level:
            break
    p_value = min(each.p_value for each in searches)
    errors = [each.error for each in searches if each.error]
    if p_value > level and errors:
        raise errors[0]  # Not all was looked at, so "no" would be no answer.
    return Detection(p_value, p_value <= level)


class _Testing(Attempt):
    """An attempt to detect, with its `share` of the risk. `p_value` is its least bound so far."""

    def __init__(self, segments: Iterator[Segment], test: BlockTest, share: float) -> None:
        super().__init__(segments)
        self._test, self._share = test, share
        self._tested, self.p_value = 0, 1.0

    def test(self, candidates: Iterable[SoftDecisions], level: float) -> None:
        """Test a segment's candidates, or enough of them to reach `level`.

        The n-th candidate gets 1 / (n (n + 1)) of the share, so all of them together get it.
        Neither the candidates nor their order depend on the key or the message.
        """
        for decisions in candidates:
            self._tested += 1
            log_share = math.log2(self._share / (self._tested * (self._tested + 1)))
            for bits in self._test.bits(decisions):
                self.p_value = min(self.p_value, 2 ** -min(max(bits + log_share, 0), _MAX_BITS))
                if self.p_value <= level:
                    return


def _blocks(message: Message) -> list[MessageBlock]:
    """Return the message's block, and then that of its other form, as a file holds no type."""
    payload, blocks = Payload.of(message), [pack(message)]
    with contextlib.suppress(UnicodeDecodeError, McgError):  # That form cannot have been sent.
        blocks.append(pack(payload.data if payload.is_text else payload.data.decode()))
    return blocks
