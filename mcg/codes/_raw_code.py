"""A message as bytes, for when no language model helps.

The prior takes every byte to be uniform, and a coupler follows the policy only on average over its
prior. So the bytes are XORed with a stream from the shared seed, as a line code's scrambler does.
A file of zeros then plays like any other message. This whitening is not encryption.
"""

from mcg._portable import Keystream
from mcg.codes._code import SIZE_BYTES, LengthPrefixedCode, pack_size, unpack_size, xor
from mcg.codes._compression import STORED, compress, decompress
from mcg.codes._message import CHECK_BYTES, Payload

_METHOD_SHIFT = 6  # The size leaves the top two bits of its first byte free.


class RawCode(LengthPrefixedCode):
    """Size, bytes and check, whitened by the shared seed so that any message looks typical."""

    def __init__(self, seed: int, block_bits: int = 8, *, compresses: bool = False) -> None:
        super().__init__(SIZE_BYTES, block_bits)
        self._whitening = Keystream(seed, "whitening")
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
        return xor(data, self._whitening.read(len(data)))


def _header(method: int, body: Payload) -> bytes:
    return xor(pack_size(body), _method_bits(method))


def _method_bits(method: int) -> bytes:
    return bytes([method << _METHOD_SHIFT]).ljust(SIZE_BYTES, b"\0")
