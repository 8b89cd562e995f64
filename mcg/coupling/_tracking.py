"""Encoders and decoders that also track whether the message has been delivered."""

from typing import Protocol

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling._protocols import Decoder, Encoder


class TrackedEncoder(Encoder, Protocol):
    """An encoder that knows how far the decoder has come."""

    def observe(self, channel: Floats, symbol: int) -> None:
        """Under noise, take note of the symbol that came out in place of the one sent."""

    def delivered(self) -> bool:
        """Say whether the message has been the decoder's candidate."""

    def log_likelihood(self) -> float:
        """Return the natural log-probability of the symbols so far, given the message."""


class TrackedDecoder(Decoder, Protocol):
    """A decoder that knows when a message is worth testing."""

    def certain(self) -> list[int]:
        """Return `belief().certain`, which no later symbol can change. It may cost less."""

    def candidate(self) -> int | None:
        """Return an id of the whole message that has over half of the posterior, if one has."""


class Delivery:
    """Follows a decoder's candidates, as a receiver that tests at most `max_candidates` does."""

    def __init__(self, message: list[int], max_candidates: int | None) -> None:
        self._message = message
        self._max_candidates = max_candidates
        self._candidate: int | None = None
        self._candidates = 0
        self._arrived = False

    def arrived(self, decoder: TrackedDecoder) -> bool:
        """Look at the decoder once more, and say whether the message has been its candidate."""
        if self._arrived:
            return True
        candidate = decoder.candidate()
        if candidate not in (None, self._candidate):
            if self._candidates == self._max_candidates:
                raise McgError(
                    f"{self._candidates} wrong messages became the likeliest before the right one, "
                    "and a receiver tests no more; try another seed, or less noise"
                )
            self._candidate = candidate
            self._candidates += 1
            self._arrived = decoder.belief().draw(None)[0] == self._message
        return self._arrived
