"""A message as bytes that look uniform, of which the first few say how many there are.

The raw code is for what no language model helps with, and the cipher is another such code.
"""

import secrets
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mcg._portable import Floats, Keystream
from mcg._utils.errors import McgError
from mcg.codes._code import CHECK_BYTES, MAX_CANDIDATES, MAX_MESSAGE_BYTES, Code, Payload
from mcg.codes._compression import STORED, compress, decompress
from mcg.coupling import END, FactoredPartitions, MessageSpace, Source

_SETTLED_BITS = 2.0**-32  # The length counts as known once no header symbol has this much entropy.


@dataclass(frozen=True)
class LengthPrefixed:
    """A distribution over length-prefixed sequences of uniform symbols.

    Attributes:
        alphabet: How many values a symbol takes.
        header_length: How many symbols the header has.
        body_length: Gives the number of symbols after a header.
    """

    alphabet: int
    header_length: int
    body_length: Callable[[Sequence[int]], int]

    @cached_property
    def uniform(self) -> Floats:
        """One symbol's distribution, of shape (alphabet,)."""
        return np.full(self.alphabet, 1 / self.alphabet)

    def source(self) -> Source:
        return _Header(self, ())


@dataclass(slots=True, eq=False)
class _Header(Source):
    prior: LengthPrefixed
    symbols: tuple[int, ...]

    def probabilities(self) -> Floats:
        return self.prior.uniform

    def after(self, symbol: int) -> Source:
        prior, symbols = self.prior, (*self.symbols, symbol)
        if len(symbols) < prior.header_length:
            return _Header(prior, symbols)
        return UniformSource(prior.uniform, prior.body_length(symbols))


@dataclass(slots=True, eq=False)
class UniformSource(Source):
    """A given number of symbols from one distribution."""

    masses: Floats  # Shape (alphabet,).
    remaining: int

    def probabilities(self) -> Floats:
        return self.masses if self.remaining else END

    def after(self, symbol: int) -> Source:
        return UniformSource(self.masses, self.remaining - 1)


class LengthPrefixedPartitions(FactoredPartitions):
    """FIMEC's partitions. They cover only the header until the length is certain."""

    def __init__(self, prior: LengthPrefixed) -> None:
        super().__init__([prior.uniform] * prior.header_length)
        self._prior = prior
        self._has_body = False

    def update(self, posterior: Floats) -> None:
        super().update(posterior)
        most_entropy = -self._heap[0][0]
        if not self._has_body and most_entropy < _SETTLED_BITS:
            self._has_body = True
            self._extend([self._prior.uniform] * self._prior.body_length(self._modes))

    def candidate(self) -> int | None:
        return super().candidate() if self._has_body else None


SIZE_BYTES = 3  # Of the field that holds a message's size and type.
_MAX_BLOCK_BITS = 16  # Each step couples a distribution over all of a block's values.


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


_METHOD_SHIFT = 6  # The size leaves the top two bits of its first byte free.


class RawCode(LengthPrefixedCode):
    """Size, bytes and check.

    With a `seed` they are XORed with its stream, as a line code's scrambler does, so that a file of
    zeros looks uniform too. That is not encryption. Inside a `WhitenedCode` it is needless.
    """

    def __init__(self, seed: int | None, block_bits: int = 8, *, compresses: bool = False) -> None:
        super().__init__(SIZE_BYTES, block_bits)
        self._whitening = None if seed is None else Keystream(seed, "whitening")
        self._compresses = compresses

    def _pack(self, payload: Payload) -> bytes:
        method, body = compress(payload.data) if self._compresses else (STORED, payload.data)
        header = _header(method, Payload(body, payload.is_text))
        return self._whiten(header + body + payload.check())

    def _packed_size(self, header: bytes) -> int:
        _, size, _ = self._fields(self._whiten(header))
        return SIZE_BYTES + size + CHECK_BYTES

    def _unpack(self, packed: bytes) -> tuple[Payload, bool]:
        plain = self._whiten(packed)
        method, size, is_text = self._fields(plain)
        body = plain[SIZE_BYTES : SIZE_BYTES + size]
        payload = Payload(decompress(method, body), is_text)
        expected = _header(method, Payload(body, is_text)) + body + payload.check()
        return payload, plain == expected

    def _fields(self, plain: bytes) -> tuple[int, int, bool]:
        """Return a header's compression method, its body's size, and whether it is text."""
        method = plain[0] >> _METHOD_SHIFT if self._compresses else STORED
        return method, *unpack_size(xor(plain[:SIZE_BYTES], _method_bits(method)))

    def _whiten(self, data: bytes) -> bytes:
        return xor(data, self._whitening.read(len(data))) if self._whitening else data


def _header(method: int, body: Payload) -> bytes:
    return xor(pack_size(body), _method_bits(method))


def _method_bits(method: int) -> bytes:
    return bytes([method << _METHOD_SHIFT]).ljust(SIZE_BYTES, b"\0")
