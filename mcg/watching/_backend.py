"""What every kind of watcher implements: a backend, which turns footage into soft decisions.

A backend cuts footage of any length into segments, so that it is read in bounded memory. Aligning,
decoding and verifying are then shared.

A kind of watcher is one folder, such as `pixels`, with a subclass of `Backend` and a function that
returns `Trained`. `_watcher.py` lists it under the name that its saved folders give as their
"kind", and `_training.py` calls its function.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats
from mcg._utils.files import PathLike
from mcg.codes.spinal import SoftDecisions
from mcg.watching.footage import Frame

Columns = Sequence[str | int] | None
Tracker = Callable[[Frame], ArrayLike]

NO_TRACKER_FOR_STATES = "a tracker is for video, not for a log of states"

_Item = TypeVar("_Item")

Sample = tuple[float, Floats]
"""A frame's or a row's time in steps, and its numbers, shape (columns,)."""

_OVERFILL = 1.5  # Footage is held until it is so many segments long.


class Source(NamedTuple):
    """Footage, and what the user says of how to read it. `watch` describes each option."""

    path: PathLike
    tracker: Tracker | None = None
    columns: Columns = None
    body: str | None = None
    frame_rate: float | None = None


class Segment(NamedTuple):
    """A part of the footage that is read at one time.

    Attributes:
        steps: About how many it shows.
        candidates: Soft decisions on them under each guess at the clock or the game's place, from
            the likeliest down. A generator may return False, to say that the footage does not look
            like its game.
    """

    steps: float
    candidates: Iterable[SoftDecisions]


class Trained(NamedTuple):
    """What the training of any kind of watcher returns.

    Attributes:
        bits: The readable bits a step, on steps that it was not trained on.
        config: What its backend needs to know, in JSON's types.
        tensors: Its weights, by name.
    """

    bits: float
    config: dict[str, Any]
    tensors: dict[str, np.ndarray]


def kind_of(config: dict[str, Any]) -> str:
    """Return the name of a watcher's kind. A stored watcher of features may name none."""
    return config.get("kind", "features")


class Backend(ABC):
    """One way to read footage.

    Attributes:
        config: The watcher's description, as in its folder's watcher.json.
        tensors: Its weights, by name.
        kind: The name of its kind, such as "pixels".
        game: The game that it was trained in. This is empty if it was trained from recordings.
        agent: The agent that played, or likewise empty.
        dimensions: How many uniform variates a step takes.
        rate: Steps a second, if they are known.
    """

    def __init__(self, config: dict[str, Any], tensors: dict[str, np.ndarray]) -> None:
        self.config, self.tensors = config, tensors
        self.kind = kind_of(config)
        self.game, self.agent = config.get("game", {}), config.get("agent", {})
        self.dimensions: int = (self.agent or config)["dimensions"]
        self.rate: float | None = (config.get("screen") or config).get("rate")

    @abstractmethod
    def segments(self, source: Source) -> Iterator[Segment]:
        """Go through footage in bounded memory. Bad options are refused before it is opened."""

    @abstractmethod
    def failure_hint(self) -> str:
        """Say what in footage may hide a broadcast from this kind."""

    def steps_holding(self, bits: float, least: int, most: int) -> float:
        """Return the steps that hold so many readable bits, within bounds."""
        return float(np.clip(bits / max(self.config["bits"], 1e-3), least, most))

    def card(self) -> str:
        """Describe the watcher, in Markdown."""
        return (
            f"It reads broadcasts that the agent {self.agent['name']} plays in "
            f"`{self.game['environment']}`.\n"
            f"It was trained on {self.config['training']['steps']:,} simulated steps, and reads "
            f"{self.config['bits']:.2f} bits a step\nof fresh play that is "
            f"{'compressed' if self.rate else 'noisy'} as in training.\n"
        )


def cut_into_segments(
    samples: Iterable[tuple[float, _Item]], cut_at: Callable[[list[float], list[_Item]], int]
) -> Iterator[tuple[Floats, list[_Item]]]:
    """Yield each segment's times, shape (items,), and its items. The last takes what is left.

    Args:
        samples: Each item with its time.
        cut_at: Takes the times and the items that are held, after each new one. It returns how many
            of them make a segment, or 0 to go on.
    """
    times: list[float] = []
    items: list[_Item] = []
    for time, item in samples:
        times.append(time)
        items.append(item)
        count = cut_at(times, items)
        if count:
            segment = np.array(times[:count]), items[:count]
            del times[:count], items[:count]
            yield segment
    if items:
        yield np.array(times), items


def cut_by_steps(
    samples: Iterable[Sample], steps: float, min_rows: float = 0, max_rows: float = math.inf
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and the rows, shape (rows, columns), of about `steps` steps at a time.

    Half a segment is always held back, so that the last is not too short to align. A segment has
    at least `min_rows` however fast time runs, and no more than `max_rows` are ever held.
    """

    def cut_at(times: list[float], rows: list[Floats]) -> int:
        is_long = abs(times[-1] - times[0]) >= _OVERFILL * steps
        is_full = (is_long and len(rows) >= _OVERFILL * min_rows) or len(rows) >= max_rows
        return int(len(rows) / _OVERFILL) if is_full else 0

    return ((times, np.array(rows)) for times, rows in cut_into_segments(samples, cut_at))
