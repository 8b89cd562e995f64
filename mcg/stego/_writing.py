"""Choosing a cover text's bytes, by coupling the message with the cover model.

This is steganography by minimum-entropy coupling, as in Sokota et al. (2024). The writer's own
randomness is derived from the message's symbols and the key. So a reader who has decoded those can
write the text again, and will notice an edit even in the last words, which carry no message.
"""

import codecs
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Keystream
from mcg._utils.errors import McgError
from mcg._utils.progress import activity
from mcg.codes import Payload
from mcg.stego._cover import OTHER, Cover
from mcg.stego._repetition import RepetitionDetector, RepetitionError
from mcg.stego._scheme import Scheme

_SENTENCE_ENDS = (".", "!", "?")  # Once the message is delivered, the text stops at one of these.
# A text never stops at these, as a reader trims them. The first is an unfinished character.
_TRIMMED_ENDS = ("", " ", "\t", "\n")
_MAX_TAIL_BYTES = 120  # So long after delivery, it stops even in the middle of a sentence.
_STALL_BYTES = 4000  # Writing is given up if so many bytes carry less than `_STALL_BITS`.
_STALL_BITS = 4.0
_MAX_ATTEMPTS = 10  # With a key, so many texts are begun before a model that loops is given up.


class WritingStep(NamedTuple):
    """One symbol of a cover, just after it was written.

    Attributes:
        attempt: How many texts were abandoned before this one.
        text: This one so far. Later steps add to the same array.
        channel: The symbol's distribution, as `Cover.probabilities` gave it.
        symbol: A byte, or `OTHER`.
        is_tail: Whether the message had been delivered before it.
    """

    attempt: int
    text: bytearray
    channel: Floats
    symbol: int
    is_tail: bool


def write_cover(scheme: Scheme, payload: Payload) -> Iterator[WritingStep]:
    """Yield each step of writing. The last one's text is the cover.

    If the model falls into a loop, a keyed text is begun again, since a new nonce gives another
    text. Without a key it would be the same one.
    """
    with activity("Compressing the message"):
        payload = scheme.compressed(payload)
    attempts = _MAX_ATTEMPTS if scheme.key else 1
    for attempt in range(attempts):
        with activity("Scoring the message"):
            cover, writer = Cover(scheme.model), CoverWriter(scheme, scheme.code.encode(payload))
        # Only new texts are checked, since a reader must accept old covers that hold a loop.
        detector = RepetitionDetector()
        try:
            while not writer.finished:
                channel, is_tail = cover.probabilities(), writer.delivered
                symbol = writer.write(channel)
                written = b"" if symbol == OTHER else bytes([symbol])
                detector.add(written, -math.log2(channel[symbol]))
                cover.append(symbol)
                yield WritingStep(attempt, cover.text, channel, symbol, is_tail)
            return
        except RepetitionError:
            if attempt == attempts - 1:
                raise


class CoverWriter:
    """Couples until the message is delivered, and then on to the end of the sentence.

    Attributes:
        delivered: Whether the text so far holds the whole message.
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
        self.delivered = self.finished = False

    def write(self, channel: Floats) -> int:
        """Choose the next symbol of a `Cover`, whose distribution is `channel`."""
        symbol = self._encoder.send(channel)
        self.delivered = self._encoder.delivered()
        if symbol == OTHER:
            return symbol
        character = self._characters.decode(bytes([symbol]))
        if self.delivered:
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
                "raise its top-k, top-p or temperature"
            )
