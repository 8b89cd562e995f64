"""Testing whether footage holds a known message."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.codes import Message, Payload
from mcg.envs import GameLike
from mcg.watching._finding import WatcherLike, watchers_for
from mcg.watching._kinds import Segment
from mcg.watching._packing import KeyLike, pack, secret_of
from mcg.watching._trackers import Tracker
from mcg.watching._watcher import Watcher
from mcg.watching.footage import split_columns
from mcg.watching.spinal import Detector, MessageBlock, SpinalCode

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
    progress: bool = False,
) -> Detection:
    """Test whether footage holds a known message. That takes far less of it than reading one does.

    The bound holds over all the watchers, starts and clocks that are tried. Long footage is gone
    through only until the level is reached. The other arguments are those of `watch`.

    Args:
        message: The one to look for. Text and its UTF-8 bytes count as the same message.
        level: The greatest p-value that counts as a detection.
    """
    if not 0 < level < 1:
        raise McgError(f"the level must be between 0 and 1, not {level}")
    watchers = watchers_for(game, footage, agent, temperature, watcher, tracker, columns)
    secret, blocks = secret_of(key), _blocks(message)
    searches = {
        _evidence(
            each.kind.segments(footage, tracker, split_columns(columns)),
            [Detector(SpinalCode(secret, each.kind.dimensions), block) for block in blocks],
        ): 0.0
        for each in watchers
    }
    bits, errors = 0.0, []
    with tqdm(None, "Watching", unit=" steps", leave=False, disable=not progress) as bar:
        while searches and 2**-bits > level:
            search = min(searches, key=searches.__getitem__)  # The watchers take turns.
            try:
                searches[search], found = next(search)
            except (
                StopIteration,
                McgError,
            ) as end:  # Another watcher may do without what it lacks.
                errors += [end] * isinstance(end, McgError)
                del searches[search]
            else:
                bits = min(max(bits, found - math.log2(len(watchers))), _MAX_BITS)
                bar.update(max(round(searches[search]) - bar.n, 0))
    if errors and 2**-bits > level:  # Not all was looked at, so "no" would be no answer.
        raise errors[0]
    return Detection(2**-bits, 2**-bits <= level)


def _blocks(message: Message) -> list[MessageBlock]:
    """Return the message's block, and then that of its other form, as a file holds no type."""
    payload, blocks = Payload.of(message), [pack(message)]
    with contextlib.suppress(UnicodeDecodeError, McgError):  # That form cannot have been sent.
        blocks.append(pack(payload.data if payload.is_text else payload.data.decode()))
    return blocks


def _evidence(
    segments: Iterator[Segment], detectors: list[Detector]
) -> Iterator[tuple[float, float]]:
    """Yield the steps so far, and each test's evidence in bits, less the cost of its share.

    The n-th reading gets 1 / (n (n + 1)) of the risk, so all of them together get one. Neither the
    readings nor their order depend on the key or the message.
    """
    steps, count = 0.0, 0
    for segment in segments:
        for reading in segment.readings:
            count += 1
            for detector in detectors:
                yield (
                    steps,
                    detector.bits(reading) - math.log2(count * (count + 1) * len(detectors)),
                )
        steps += segment.steps
        yield steps, 0.0
