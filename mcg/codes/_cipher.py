"""Authenticated encryption to bytes that all look uniform: nonce, masked size, ciphertext, tag.

A cover text follows its model only if the message follows its prior, which here is uniform bytes.
ChaCha20-Poly1305 (RFC 8439) gives those, except for the size that a reader needs first. So the size
is masked with a value that is derived from the key and the nonce.

Whether the plaintext is compressed is not written anywhere. It is part of what the tag
authenticates, so a reader tries both.
"""

import secrets
from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from mcg.codes._code import SIZE_BYTES, LengthPrefixedCode, pack_size, unpack_size, xor
from mcg.codes._key import Key
from mcg.codes._message import Payload

_NONCE_BYTES = 12  # As RFC 8439 sets it.
_TAG_BYTES = 16  # Poly1305's authentication tag.
_HEADER_BYTES = _NONCE_BYTES + SIZE_BYTES


class Compressed(Payload):
    """The bytes of a message that is compressed under a prior."""


# What the associated data hold after the header, for each kind of plaintext.
_LABELS = {Payload: b"", Compressed: b"compressed"}


class CipherCode(LengthPrefixedCode):
    """ChaCha20-Poly1305 with a random nonce, which also authenticates the header."""

    def __init__(self, key: Key, block_bits: int) -> None:
        super().__init__(_HEADER_BYTES, block_bits)
        self._key = key
        self._cipher = ChaCha20Poly1305(key.derive(b"cipher"))

    def _pack(self, payload: Payload) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        header = nonce + self._mask(nonce, pack_size(payload))
        return header + self._cipher.encrypt(nonce, payload.data, header + _LABELS[type(payload)])

    def _packed_size(self, header: bytes) -> int:
        return _HEADER_BYTES + self._size(header)[0] + _TAG_BYTES

    def _unpack(self, packed: bytes) -> tuple[Payload, bool]:
        header, body = packed[:_HEADER_BYTES], packed[_HEADER_BYTES:]
        for kind, label in _LABELS.items():
            with suppress(InvalidTag):
                data = self._cipher.decrypt(header[:_NONCE_BYTES], body, header + label)
                return kind(data, self._size(header)[1]), True
        return Payload(b"", False), False

    def _size(self, header: bytes) -> tuple[int, bool]:
        return unpack_size(self._mask(header[:_NONCE_BYTES], header[_NONCE_BYTES:]))

    def _mask(self, nonce: bytes, field: bytes) -> bytes:
        return xor(field, self._key.derive(b"size" + nonce, SIZE_BYTES))
