"""Reading a message from footage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.codes import Message
from mcg.envs import GameLike
from mcg.watching._finding import WatcherLike, watchers_for
from mcg.watching._packing import KeyLike, secret_of, unpack
from mcg.watching._trackers import Tracker
from mcg.watching._watcher import Watcher
from mcg.watching.footage import split_columns
from mcg.watching.spinal import BITS_TO_FIND, Shortfall, SpinalCode, SpinalDecoder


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
    progress: bool = False,
) -> Sighting:
    """Read a broadcast, or raise `UnreadError`. A wrong message has a chance of at most 2**-32.

    Args:
        game: A bundled game, a TOML file, a Gymnasium id or an environment. Or a watcher, or
            its folder, which needs no game.
        footage: A log of states if it ends in .csv, .tsv, .txt or .tum, and otherwise a video.
        agent: The one that played, which chooses or checks the watcher.
        temperature: For a model that is given as `agent`, as in `mcg.load_agent`.
        watcher: One from `train_watcher`, or its folder. The default is each bundled one.
        key: The sender's `mcg.stego.Key`, or its file.
        tracker: The function that the watcher was trained with, unless it is built in.
        columns: Those of a log that hold the observation, in order: names, places from 1, or
            ranges. They may be in one string, as in "x,v,4-5".
        progress: Show a bar on standard error.
    """
    watchers = watchers_for(game, footage, agent, temperature, watcher, tracker, columns)
    secret, columns, failures = secret_of(key), split_columns(columns), []
    for each in watchers:
        try:
            return read(footage, each, secret, tracker, columns, progress)
        except UnreadError as error:
            failures.append(error)
    raise min(failures, key=lambda error: error.more_steps or math.inf)


def read(
    footage: PathLike,
    watcher: Watcher,
    secret: bytes,
    tracker: Tracker | None,
    columns: Sequence[str | int] | None = None,
    progress: bool = False,
) -> Sighting:
    """Go through the footage a segment at a time, and stop as soon as the message is verified."""
    decoder, seen = SpinalDecoder(SpinalCode(secret, watcher.kind.dimensions)), 0.0
    with tqdm(None, "Watching", unit=" steps", leave=False, disable=not progress) as bar:
        for steps, readings in watcher.kind.segments(footage, tracker, columns):
            seen += steps
            decoder.add(readings)
            bar.update(round(steps))
            if block := decoder.read(last=False):
                break
        else:
            block = decoder.read(last=True)
    if block:
        return Sighting(unpack(block), *decoder.evidence_for(block))
    if shortfall := decoder.shortfall():
        raise _unread(shortfall, watcher)
    raise _not_found(seen, watcher, bool(secret))


def _length(steps: float, watcher: Watcher) -> str:
    rounded, rate = f"{float(f'{steps:.2g}'):,.0f}", watcher.kind.rate
    return f"{rounded} steps ({steps / rate:.0f} s)" if rate else f"{rounded} rows"


def _unread(shortfall: Shortfall, watcher: Watcher) -> UnreadError:
    size, sure, steps, more = shortfall
    basis = f"it holds {size:,} bytes" if sure else f"if it holds {size:,} bytes, which is a guess"
    found = f"a broadcast was found in {_length(steps, watcher)}, but reading it takes about"
    return UnreadError(f"{found} {_length(more, watcher)} more ({basis})", more)


def _not_found(seen: float, watcher: Watcher, keyed: bool) -> UnreadError:
    causes = [
        "there is none",
        f"it has {'another' if keyed else 'a'} key",
        f"another agent than {watcher.kind.agent.get('name')} played, which needs its own watcher",
        watcher.kind.cause(),
    ]
    if seen < (least := BITS_TO_FIND / max(watcher.bits, 1e-3)):
        causes[:0] = [f"that is too little, as even finding one can take {_length(least, watcher)}"]
    summary = f"no broadcast was found in {_length(seen, watcher)}"
    return UnreadError(f"{summary}: {'; or '.join(causes)}")
