"""Codes turn a message into symbols that carry their own end, type and check, and back."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from mcg._utils.errors import McgError
from mcg.codes._length_prefixed import LengthPrefixed, LengthPrefixedPartitions
from mcg.codes._message import MAX_CANDIDATES, MAX_MESSAGE_BYTES, Payload
from mcg.coupling import MessageSpace

SIZE_BYTES = 3  # Of the field that holds a message's size and type.
_MAX_BLOCK_BITS = 16  # Each step couples a distribution over all of a block's values.

FORMAT_VERSION = 2
"""The format of new trajectories and covers. Format 1 has no compression."""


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


class LengthPrefixedCode(Code):
    """A code of uniform-looking bytes with the length in a header, cut into blocks of bits."""

    def __init__(self, header_bytes: int, block_bits: int) -> None:
        if not 1 <= block_bits <= _MAX_BLOCK_BITS:
            raise McgError(f"the block size must be 1 to {_MAX_BLOCK_BITS} bits, not {block_bits}")
        self._block_bits = block_bits
        self._header_bytes = header_bytes
        header_length = self._blocks_for(header_bytes)
        self._prior = LengthPrefixed(2**block_bits, header_length, self._body_length)

    @abstractmethod
    def _pack(self, payload: Payload) -> bytes:
        """Return the header and all that follows it."""

    @abstractmethod
    def _packed_size(self, header: bytes) -> int:
        """Return the length of the packed bytes that start with this header."""

    @abstractmethod
    def _unpack(self, packed: bytes) -> tuple[Payload, bool]:
        """Undo `_pack` as far as the bytes go, and say whether they pass their check."""

    def space(self) -> MessageSpace:
        factored = partial(LengthPrefixedPartitions, self._prior)
        return MessageSpace(self._prior.source(), self._prior.alphabet, factored, MAX_CANDIDATES)

    def encode(self, payload: Payload) -> list[int]:
        packed = self._pack(payload)
        # The last block is padded with random bits, so that it is uniform too.
        padded = np.frombuffer(packed + secrets.token_bytes(_MAX_BLOCK_BITS // 8), np.uint8)
        bits = np.unpackbits(padded, count=self._blocks_for(len(packed)) * self._block_bits)
        return (bits.reshape(-1, self._block_bits) @ (1 << self._shifts())).tolist()

    def decode(self, symbols: Sequence[int]) -> tuple[Payload, bool]:
        data = self._to_bytes(symbols)
        if len(data) < self._header_bytes:
            return Payload(b"", False), False
        return self._unpack(data[: self._packed_size(data[: self._header_bytes])])

    def _body_length(self, header: Sequence[int]) -> int:
        size = self._packed_size(self._to_bytes(header)[: self._header_bytes])
        return self._blocks_for(size) - len(header)

    def _blocks_for(self, size: int) -> int:
        return -(-8 * size // self._block_bits)

    def _shifts(self) -> np.ndarray:
        return np.arange(self._block_bits - 1, -1, -1, dtype=np.int32)

    def _to_bytes(self, symbols: Sequence[int]) -> bytes:
        bits = np.array(symbols, np.int32)[:, None] >> self._shifts() & 1
        return np.packbits(bits).tobytes()[: bits.size // 8]


def pack_size(payload: Payload) -> bytes:
    """Write a payload's size and type."""
    return (len(payload.data) << 1 | payload.is_text).to_bytes(SIZE_BYTES)


def unpack_size(field: bytes) -> tuple[int, bool]:
    """Undo `pack_size`. A size over the limit reads as zero, so that its check fails soon."""
    size, is_text = divmod(int.from_bytes(field), 2)
    return size if size <= MAX_MESSAGE_BYTES else 0, bool(is_text)


def xor(data: bytes, mask: bytes) -> bytes:
    """Combine two byte strings of one length."""
    return (int.from_bytes(data) ^ int.from_bytes(mask)).to_bytes(len(data))
