"""The two ends of a coupling in progress. They take one channel distribution a step."""

from typing import Protocol

from numpy.typing import ArrayLike

from mcg.coupling._source import Belief


class Encoder(Protocol):
    """The end that knows the message."""

    def send(self, channel: ArrayLike) -> int:
        """Choose the next symbol, whose distribution is `channel`, of shape (symbols,)."""

    def observe(self, channel: ArrayLike, symbol: int) -> None:
        """Under noise, take note of the symbol that came out in place of the one sent."""

    def delivered(self) -> bool:
        """Say whether the message is now the decoder's leader."""

    def log_likelihood(self) -> float:
        """Return the natural log-probability of the symbols so far, given the message."""


class Decoder(Protocol):
    """The end that sees only the symbols."""

    def observe(self, channel: ArrayLike, symbol: int) -> None:
        """Update on a symbol whose distribution was `channel`, of shape (symbols,)."""

    def belief(self) -> Belief:
        """Return the posterior over messages. It holds until the next step."""

    def leader(self) -> int | None:
        """Once a whole message has most of the posterior, return a number that identifies it."""
