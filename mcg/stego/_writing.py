"""Choosing a cover text's bytes, by coupling the message with the cover model.

This is steganography by minimum-entropy coupling, as in Sokota et al. (2024). The writer's own
randomness is derived from the message's symbols and the key. So a reader who has decoded those can
write the text again, and will notice an edit even in the last words, which carry no message.
"""

import codecs
import hashlib
import math
from collections.abc import Sequence

import numpy as np

from mcg._errors import McgError
from mcg.portable import Floats, Keystream
from mcg.stego._cover import OTHER
from mcg.stego._scheme import Scheme

_SENTENCE_ENDS = (".", "!", "?")  # Once the message is delivered, the text stops at one of these.
# A text never stops at these, as a reader trims them. The first is an unfinished character.
_TRIMMED_ENDS = ("", " ", "\t", "\n")
_MAX_TAIL_BYTES = 120  # So long after delivery, it stops even in the middle of a sentence.
_STALL_BYTES = 4000  # Writing is given up if so many bytes carry less than `_STALL_BITS`.
_STALL_BITS = 4.0


class CoverWriter:
    """Couples until the message is delivered, and then on to the end of the sentence.

    Attributes:
        finished: Whether the text is complete.
    """

    def __init__(self, scheme: Scheme, symbols: Sequence[int]) -> None:
        seed = hashlib.sha256(np.array(symbols, "<i8").tobytes()).digest()
        if scheme.key:
            seed = scheme.key.derive(b"writer" + seed)
        random = Keystream(seed, "writer").random
        self._encoder = scheme.config.encoder(scheme.code.space(), symbols, random)
        self._characters = codecs.getincrementaldecoder("utf-8")()
        self._tail = 0  # The bytes since delivery.
        self._idle_bytes, self._idle_bits = 0, 0.0
        self.finished = False

    def write(self, channel: Floats) -> int:
        """Choose the next symbol of a `Cover`, whose distribution is `channel`."""
        symbol = self._encoder.send(channel)
        if symbol == OTHER:
            return symbol
        character = self._characters.decode(bytes([symbol]))
        if self._encoder.delivered():
            self._tail += 1
            overdue = self._tail > _MAX_TAIL_BYTES and character not in _TRIMMED_ENDS
            self.finished = overdue or character in _SENTENCE_ENDS
        self._check_progress(-math.log2(channel[symbol]))
        return symbol

    def _check_progress(self, bits: float) -> None:
        self._idle_bytes += 1
        self._idle_bits += bits
        if self._idle_bits >= _STALL_BITS:
            self._idle_bytes, self._idle_bits = 0, 0.0
        if max(self._idle_bytes, self._tail) > _STALL_BYTES:
            raise McgError(
                "the cover model has almost no entropy, so the text would never end; "
                "raise its top-k or temperature"
            )
