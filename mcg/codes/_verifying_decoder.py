"""Decoding a message, and accepting it only if its checksum is right."""

import math
from dataclasses import dataclass

from mcg._portable import Floats
from mcg.codes._code import Code
from mcg.codes._message import MAX_CANDIDATES, Message
from mcg.coupling import CouplerConfig

_GUESS_FLOOR = math.log(0.05)  # An unverified guess is cut where it would be less likely than this.


@dataclass(frozen=True)
class Guess:
    """A receiver's estimate of the message, given the steps so far.

    Attributes:
        message: The message if it is verified. Otherwise its likeliest beginning, cut where the
            probability would fall below 5%.
        probability: The posterior probability of that. A verified message has 1.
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

    def observe(self, channel: Floats, symbol: int) -> None:
        """Update on one symbol, unless the message is already in."""
        if self.symbols is not None:
            return
        self._decoder.observe(channel, symbol)
        candidate = self._decoder.candidate()
        if candidate not in (None, self._candidate) and self.rejected < MAX_CANDIDATES:
            self._candidate = candidate
            symbols, _ = self._decoder.belief().draw(None)
            if self._code.decode(symbols)[1]:
                self.symbols = symbols
            else:
                self.rejected += 1

    def guess(self) -> Guess:
        """Return the best message so far. Asking changes nothing."""
        symbols, likelihood = self.symbols, 0.0
        if symbols is None:
            symbols, likelihood = self._decoder.belief().draw(None, _GUESS_FLOOR)
        message = self._code.decode(symbols)[0].message()
        return Guess(message, math.exp(likelihood), self.symbols is not None)
