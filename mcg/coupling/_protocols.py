"""What a coupler provides: a user's own, and the more that games ask of ours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling._likelihoods import Seen
from mcg.coupling._sources import Belief, Random, Source


@dataclass(frozen=True)
class Setup:
    """What both ends of a coupling know beforehand.

    Attributes:
        prior: The root of the messages' prefix tree.
        branching: The most symbols that can follow any prefix.
        seed: For randomness that the two ends share.
        noise: The chance that a symbol is replaced by a uniform one.
        soft: Whether each step shows a likelihood for each symbol, in place of one symbol.
    """

    prior: Source
    branching: int
    seed: int = 0
    noise: float = 0.0
    soft: bool = False


class Encoder(Protocol):
    """The end that knows the message.

    With `noise` or `soft` it also needs the decoder's `observe`, which then follows each `send`.
    """

    def send(self, channel: Floats) -> int:
        """Choose the next symbol, whose distribution is `channel`, of shape (symbols,).

        Calls go on after the message is through.
        """


class Decoder(Protocol):
    """The end that sees only the symbols."""

    def observe(self, channel: Floats, seen: Any, /) -> None:
        """Update on a step whose distribution was `channel`, of shape (symbols,).

        `seen` is the symbol that came out or, if the setup is `soft`, each symbol's likelihood.
        """

    def belief(self) -> Belief:
        """Return the posterior over messages. Asking must change nothing."""


class Coupler(Protocol):
    """Makes the two ends of a coupling.

    Set `handles_noise = True` if it can take noise, and `handles_likelihoods = True` if it can take
    a `soft` setup. Set `needs_whitening = False` if, over the shared seed, its symbols follow the
    channel for every single message.

    Attributes:
        name: What trajectories and a sweep's rows call it. Change it with the arithmetic.
    """

    name: str

    def encoder(self, setup: Setup, message: Sequence[int], random: Random) -> Encoder:
        """Start sending. `random()`, uniform in [0, 1), must be the only private randomness."""

    def decoder(self, setup: Setup) -> Decoder:
        """Start receiving."""


class TrackedEncoder(Encoder, Protocol):
    """An encoder that knows how far the decoder has come."""

    def observe(self, channel: Floats, seen: Seen) -> None:
        """Unless the receiver sees the very symbol that was sent, take note of what it saw."""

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

    def promising(self) -> Iterator[list[int]]:
        """Yield the prefixes that have looked promising since the last call, the newest first."""
        return iter(())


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
