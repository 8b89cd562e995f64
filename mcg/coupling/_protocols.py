"""What a coupler of your own must provide. `check_coupler` tests one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from mcg._portable import Floats
from mcg.coupling._source import Belief, Random, Source


@dataclass(frozen=True)
class Setup:
    """What both ends of a coupling know beforehand.

    Attributes:
        prior: The root of the messages' prefix tree.
        branching: The most symbols that can follow any prefix.
        seed: For randomness that the two ends share.
        noise: The chance that a symbol is replaced by a uniform one.
    """

    prior: Source
    branching: int
    seed: int = 0
    noise: float = 0.0


class Encoder(Protocol):
    """The end that knows the message.

    Under noise it also needs `observe(channel, symbol)`, which follows each `send` with the symbol
    that came out.
    """

    def send(self, channel: Floats) -> int:
        """Choose the next symbol, whose distribution is `channel`, of shape (symbols,).

        Calls go on after the message is through.
        """


class Decoder(Protocol):
    """The end that sees only the symbols."""

    def observe(self, channel: Floats, symbol: int) -> None:
        """Update on a symbol whose distribution was `channel`, of shape (symbols,)."""

    def belief(self) -> Belief:
        """Return the posterior over messages. Asking must change nothing."""


class Coupler(Protocol):
    """Makes the two ends of a coupling. Set `handles_noise = True` on one that can take noise.

    Attributes:
        name: What trajectories and a sweep's rows call it. Change it with the arithmetic.
    """

    name: str

    def encoder(self, setup: Setup, message: Sequence[int], random: Random) -> Encoder:
        """Start sending. `random()`, uniform in [0, 1), must be the only private randomness."""

    def decoder(self, setup: Setup) -> Decoder:
        """Start receiving."""
