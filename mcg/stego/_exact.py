"""The exact mode: a cover text's bytes are chosen by coupling the message with the cover model.

This is steganography by minimum-entropy coupling, as in Sokota et al. (2024). The writer's own
randomness is derived from the message's symbols and the key. So a reader who has decoded those can
write the text again, and will notice an edit even in the last words, which carry no message.
"""

import codecs
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from mcg._portable import Floats, Keystream
from mcg._utils.errors import McgError
from mcg._utils.progress import activity
from mcg.codes import (
    CipherCode,
    Code,
    Key,
    Message,
    Payload,
    VerifyingDecoder,
    code_for,
)
from mcg.coupling import CouplerConfig, allows
from mcg.priors import LanguageModel
from mcg.stego._channel import OTHER, Cover
from mcg.stego._repetition import RepetitionDetector, RepetitionError

CODE_VERSION = 2
"""The version of the codes in new covers."""

_SENTENCE_ENDS = (".", "!", "?")  # Once the message is delivered, the text stops at one of these.
# A text never stops at these, as a reader trims them. The first is an unfinished character.
_TRIMMED_ENDS = ("", " ", "\t", "\n")
_MAX_TAIL_BYTES = 120  # So long after delivery, it stops even in the middle of a sentence.
_STALL_BYTES = 4000  # Writing is given up if so many bytes carry less than `_STALL_BITS`.
_STALL_BITS = 4.0
_MAX_ATTEMPTS = 10  # With a key, so many texts are begun before a model that loops is given up.


@dataclass(frozen=True)
class Scheme:
    """What the two sides agree on beforehand, since the text has no header.

    Attributes:
        key: The secret, if there is one.
        model: The cover model.
        config: The coupler.
        code: Gives the symbols that are coupled.
    """

    key: Key | None
    model: LanguageModel
    config: CouplerConfig
    code: Code

    @classmethod
    def of(
        cls,
        key: Key | None,
        model: LanguageModel,
        prior: LanguageModel | None,
        config: CouplerConfig,
        block_bits: int,
        version: int = CODE_VERSION,
    ) -> "Scheme":
        """Choose the code. With a key, the prior only compresses."""
        if key is None:
            return cls(key, model, config, code_for(prior, config, block_bits, version=version))
        return cls(key, model, config, CipherCode(key, block_bits, prior))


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
    attempts = _MAX_ATTEMPTS if scheme.key else 1
    for attempt in range(attempts):
        with activity("Scoring the message"):
            cover, writer = Cover(scheme.model), _Writer(scheme, scheme.code.encode(payload))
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


class _Writer:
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


class Reading(NamedTuple):
    """One way in which a text may have been written, with the bytes that it then had."""

    scheme: Scheme
    cover: Cover
    data: bytes


class _Step(NamedTuple):
    """A symbol of the text, and its channel without the zeros, which would fill the memory."""

    symbol: int
    size: int  # Of the whole channel.
    support: np.ndarray  # The symbols that have mass. Shape (possible,).
    masses: Floats  # Shape (possible,).


def read_cover(readings: Iterable[Reading], progress: bool) -> Message:
    """Return the message of the first reading that verifies, or name the best one's fault."""
    faults, rejected = [], 0
    for scheme, cover, data in readings:
        decoder = VerifyingDecoder(scheme.code, scheme.config, rejected)  # One bound for all.
        steps = _follow(cover, decoder, data, progress)
        rejected = decoder.rejected
        followed = sum(step.symbol != OTHER for step in steps)
        if followed < len(data):
            position = len(data[:followed].decode(errors="ignore")) + 1
            fault = (
                f"the cover model cannot have written character {position}: the text was edited, "
                "or the model, its prompt, its top-k or its top-p differs from the sender's"
            )
        elif decoder.symbols is None:
            secret = "key" if scheme.key else "prior (or a missing key)"
            fault = (
                f"no message found: the text was cut or edited, or the {secret}, the cover model, "
                "its top-k or top-p, a prompt or the coupler differs from the sender's"
            )
        elif _reproduces(_Writer(scheme, decoder.symbols), steps):
            return scheme.code.message(decoder.symbols)
        else:
            fault = "the end of the text was edited"
        if scheme.key and decoder.symbols is None:
            fault += "; a text that was hidden with --robust is read with that too"
        how_far = decoder.symbols is not None, followed - len(data)
        faults.append((how_far, fault))
    _, furthest_fault = max(faults, key=lambda entry: entry[0])
    raise McgError(furthest_fault)


def _follow(cover: Cover, decoder: VerifyingDecoder, data: bytes, progress: bool) -> list[_Step]:
    """Show the decoder each symbol, up to the first that the model cannot have written."""
    steps: list[_Step] = []
    for byte in tqdm(data, "Revealing", unit="B", leave=False, disable=not progress):
        symbol = OTHER
        while symbol == OTHER:
            channel, symbol = cover.probabilities(), cover.symbol_for(byte)
            if not allows(channel, symbol):
                return steps
            support = channel.nonzero()[0]
            steps.append(_Step(symbol, len(channel), support.astype(np.uint16), channel[support]))
            decoder.observe(channel, symbol)
            cover.append(symbol)
    return steps


def _reproduces(writer: _Writer, steps: list[_Step]) -> bool:
    """Write the text again. The last words carry no message, so only this detects edits there."""
    for step in steps:
        channel = np.zeros(step.size)
        channel[step.support] = step.masses
        if writer.finished or writer.write(channel) != step.symbol:
            return False
    return writer.finished
