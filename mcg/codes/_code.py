"""Codes: a message as symbols that carry their own end, type and check.

A receiver tests each whole message that gains most of the posterior, and accepts the first whose
check is right.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling import CouplerConfig, MessageSpace, Seen

Message = str | bytes

MAX_MESSAGE_BYTES = 2**20  # Decompression stops here too.
CHECK_BYTES = 5  # So much of a SHA-256 digest follows each message.
MAX_CANDIDATES = 2**8
"""A receiver tests at most this many against 40 bits, so a wrong one passes with 2**-32."""


class Payload(NamedTuple):
    """A message's bytes, and whether it was a `str`."""

    data: bytes
    is_text: bool

    @classmethod
    def of(cls, message: Message) -> "Payload":
        if isinstance(message, str):
            payload = cls(message.encode(errors="surrogatepass"), True)
        elif isinstance(message, bytes | bytearray | memoryview):
            payload = cls(bytes(message), False)
        else:
            raise TypeError(f"a message is str or bytes, not {type(message).__name__}")
        if len(payload.data) > MAX_MESSAGE_BYTES:
            raise McgError(f"the message is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
        return payload

    def check(self) -> bytes:
        """Return the hash by which a receiver verifies the bytes and the type."""
        return hashlib.sha256(bytes([self.is_text]) + self.data).digest()[:CHECK_BYTES]

    def message(self) -> Message:
        """Undo `of`. A partial guess may stop inside a character, which then shows as U+FFFD."""
        if not self.is_text:
            return self.data
        try:
            return self.data.decode(errors="surrogatepass")
        except UnicodeDecodeError:
            return self.data.decode(errors="replace")


class Code(ABC):
    """A source code for messages. Sender and receiver build the same one."""

    @abstractmethod
    def space(self) -> MessageSpace:
        """Return the prior over symbols."""

    @abstractmethod
    def encode(self, payload: Payload) -> list[int]:
        """Return a payload's symbols."""

    @abstractmethod
    def decode(self, symbols: Sequence[int]) -> tuple[Payload, bool]:
        """Decode as much as the symbols hold, and say whether that is complete and verified."""

    def message(self, symbols: Sequence[int]) -> Message:
        """Return the message of symbols that `decode` has verified."""
        return self.decode(symbols)[0].message()

    def is_whole(self, prefix: Sequence[int]) -> bool:
        """Say whether a prefix holds a whole message, so that only padding can follow it."""
        return False


_GUESS_FLOOR = math.log(0.05)  # An unverified guess is cut where it would be less likely than this.


@dataclass(frozen=True)
class Guess:
    """A receiver's estimate of the message, given the steps so far.

    Attributes:
        message: The message if it is verified. Otherwise its likeliest beginning, cut where the
            probability would fall below 5%.
        probability: The posterior probability of that, or a lower bound on it if the message is
            whitened. A verified message has 1.
        verified: Whether the message is whole and passed its check.
    """

    message: Message
    probability: float
    verified: bool


class VerifyingDecoder:
    """Tests each whole message that gains most of the posterior, and keeps the first to pass.

    Attributes:
        symbols: Those of the verified message, or None.
        rejected: How many candidates failed their check, here or in earlier tries at the text.
    """

    def __init__(self, code: Code, config: CouplerConfig, rejected: int = 0) -> None:
        self._code = code
        self._decoder = config.decoder(code.space())
        self._candidate: int | None = None
        self.symbols: list[int] | None = None
        self.rejected = rejected
        self._verified: Guess | None = None

    def observe(self, channel: Floats, seen: Seen) -> None:
        """Update on one step, unless the message is already in."""
        if self.symbols is not None:
            return
        self._decoder.observe(channel, seen)
        candidate = self._decoder.candidate()
        if candidate not in (None, self._candidate):
            self._candidate = candidate
            self._test(self._decoder.belief().draw(None)[0])

    def guess(self) -> Guess:
        """Return the best message so far. Asking changes no later answer."""
        # Testing these costs a language model's time, so it waits until someone asks.
        promising = self._decoder.promising()
        while self.symbols is None and (prefix := next(promising, None)) is not None:
            if self._code.is_whole(prefix):
                self._test(prefix)
        if self.symbols is not None:
            self._verified = self._verified or Guess(self._code.message(self.symbols), 1.0, True)
            return self._verified
        symbols, likelihood = self._decoder.belief().draw(None, _GUESS_FLOOR)
        return Guess(self._code.decode(symbols)[0].message(), math.exp(likelihood), False)

    def _test(self, symbols: list[int]) -> None:
        if self.rejected == MAX_CANDIDATES:
            return
        if self._code.decode(symbols)[1]:
            self.symbols = symbols
        else:
            self.rejected += 1
