"""A packet: a message as a block, with its key's secret and a nonce. This is a stored format."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Keystream
from mcg._utils.errors import McgError
from mcg.codes import KeyLike, Message, Payload, arithmetic_decode, arithmetic_encode, as_key
from mcg.codes.spinal import (
    MAX_BLOCK_BYTES,
    PERIOD,
    MessageBlock,
    Nonce,
    bits_needed,
    cycle_of,
    draw_nonce,
)
from mcg.priors import LanguageModel

# The kinds of block.
_BYTES = 0  # Bytes as they are.
_TEXT = 1  # Text as UTF-8.
_CODED = 2  # Either, arithmetic-coded under the bundled prior.
_LATER_FORMAT = 3  # Kept for a later release.

_MAX_MESSAGE_BYTES = 2**14  # Scoring more would take long, and no real text of that size would fit.


class Packet(NamedTuple):
    """All that fixes the cycle of a broadcast's variates."""

    block: MessageBlock
    secret: bytes
    nonce: Nonce | None

    @classmethod
    def of(cls, message: Message, key: KeyLike = None) -> "Packet":
        """Pack a message. With a key it gets a fresh nonce, which no seed may repeat."""
        secret = secret_of(key)
        return cls(pack(message), secret, draw_nonce() if secret else None)

    @property
    def bits_needed(self) -> float:
        """The readable bits that it takes to read it."""
        return bits_needed(len(self.block.data), self.nonce is not None)

    def variates(self, dimensions: int, seed: int) -> Iterator[Floats]:
        """Yield each step's uniform variates in [0, 1), shape (dimensions,), without end.

        They start at a random place in the cycle, so that even one message never repeats a game.
        """
        cycle = cycle_of(self.secret, dimensions, self.block, self.nonce)
        material = b"%b %d %d %b" % (self.secret, seed, *self.block)
        if self.nonce:
            private = Keystream(b"%d %b " % self.nonce + material, "broadcast start 2")
        else:
            private = Keystream(material, "broadcast start")
        for step in itertools.count(private.word(0) % PERIOD):
            # The code fixes the first 8 bits. Random ones follow, to make it exactly uniform.
            rest = [math.floor(private.random() * 2**45) / 2**45 for _ in range(dimensions)]
            yield (cycle[step % PERIOD] + np.array(rest)) / 256


def secret_of(key: KeyLike) -> bytes:
    """Return what a key contributes to the code. Without one, anyone can do the same."""
    if key is None:
        return b""
    return as_key(key).derive(b"broadcast")


def pack(message: Message) -> MessageBlock:
    """Return the message as it is, or arithmetic-coded if that is shorter."""
    payload = Payload.of(message)
    size = len(payload.data)
    if size <= _MAX_MESSAGE_BYTES:
        limit = min(size - 1, MAX_BLOCK_BYTES)
        coded = arithmetic_encode(payload, _prior(), limit, with_check=False)  # A block has one.
        if coded:
            return MessageBlock(_CODED, coded)
    if size > MAX_BLOCK_BYTES:
        raise McgError(
            f"a broadcast holds {_MAX_MESSAGE_BYTES:,} bytes, and {MAX_BLOCK_BYTES:,} once they "
            f"are compressed, so these {size:,} bytes do not fit; use `mcg send`"
        )
    return MessageBlock(_TEXT if payload.is_text else _BYTES, payload.data)


def unpack(block: MessageBlock) -> Message:
    """Undo `pack`."""
    if block.kind == _LATER_FORMAT:
        raise McgError("the broadcast is of a newer format; upgrade markov-coding-games")
    if block.kind != _CODED:
        return Payload(block.data, block.kind == _TEXT).message()
    payload, _ = arithmetic_decode(block.data, _prior())
    return payload.message()


def _prior() -> LanguageModel:
    """Every setting is given, so that no later default can change what footage says."""
    return LanguageModel("english", prompt="", temperature=1.0, top_k=50, top_p=None)
