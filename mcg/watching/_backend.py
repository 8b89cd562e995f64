"""What every kind of watcher does: turn footage into segments of candidate readings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcg._files import PathLike
from mcg.codes.spinal import SoftDecisions
from mcg.watching.footage.video import Frame

Columns = Sequence[str | int] | None
Tracker = Callable[[Frame], ArrayLike]

NO_TRACKER_FOR_STATES = "a tracker is for video, not for a log of states"


class Source(NamedTuple):
    """Footage, and what the user says of how to read it. `watch` describes each option."""

    path: PathLike
    tracker: Tracker | None = None
    columns: Columns = None
    body: str | None = None
    frame_rate: float | None = None


class Segment(NamedTuple):
    """About `steps` steps of footage, and the ways to read them, from the likeliest down.

    A generator of `readings` may return False, to say that the footage does not look like its game.
    """

    steps: float
    readings: Iterable[SoftDecisions]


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


class Kind(ABC):
    """One way to read footage. `game` and `agent` may be empty. `rate` is in steps a second."""

    def __init__(self, about: dict[str, Any], tensors: dict[str, np.ndarray]) -> None:
        self.about, self.tensors = about, tensors
        self.game, self.agent = about.get("game", {}), about.get("agent", {})
        self.dimensions: int = (self.agent or about)["dimensions"]
        self.rate: float | None = (about.get("screen") or about).get("rate")

    @abstractmethod
    def segments(self, source: Source) -> Iterator[Segment]:
        """Go through footage in bounded memory. Bad options are refused before it is opened."""

    @abstractmethod
    def cause(self) -> str:
        """Say what in footage may hide a broadcast from this kind."""

    def steps_holding(self, bits: float, least: int, most: int) -> float:
        """Return the steps that hold so many readable bits, within bounds."""
        return float(np.clip(bits / max(self.about["bits"], 1e-3), least, most))

    def card(self) -> str:
        """Describe the watcher, in Markdown."""
        return (
            f"It reads broadcasts that the agent {self.agent['name']} plays in "
            f"`{self.game['environment']}`.\n"
            f"It was trained on {self.about['training']['steps']:,} simulated steps, and reads "
            f"{self.about['bits']:.2f} bits a step\nof fresh play that is "
            f"{'compressed' if self.rate else 'noisy'} as in training.\n"
        )
