"""The key, and authenticated encryption to bytes that all look uniform.

What a coupler sends follows the policy, or the cover model, only if the message follows its prior,
which here is uniform bytes: a nonce, a masked size, the ciphertext and a tag. ChaCha20-Poly1305
(RFC 8439) gives those, except for the size that a reader needs first. So the size is masked with a
value that is derived from the key and the nonce.

Whether the plaintext is compressed is not written anywhere. It is part of what the tag
authenticates, so a reader tries both.
"""

import os
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import overload

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, check_writable, read_text
from mcg.codes._arithmetic_coding import arithmetic_decode, arithmetic_encode
from mcg.codes._byte_codes import SIZE_BYTES, LengthPrefixedCode, pack_size, unpack_size, xor
from mcg.codes._code import Message, Payload
from mcg.priors import LanguageModel

_FORMAT = 1  # The newest format of a key file.
_SECRET_BYTES = 32  # The size of ChaCha20's key.
_KEY_LINE = re.compile(r"mcg-key-(\d{1,9}):(\S+)")  # Its groups are the format and the secret.
_SECRET_AS_NAME = re.compile(r"(^|mcg-key-\d+:)[0-9a-fA-F]{64}")
_MAX_FILE_BYTES = 4096  # Anything larger was not meant as a key.


@dataclass(frozen=True)
class Key:
    """A 256-bit secret. Each output under it has a nonce of its own."""

    _secret: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if len(self._secret) != _SECRET_BYTES:
            raise McgError(f"a key has {_SECRET_BYTES} bytes, not {len(self._secret)}")

    @classmethod
    def generate(cls) -> "Key":
        """Draw a new key from the operating system."""
        return cls(secrets.token_bytes(_SECRET_BYTES))

    @classmethod
    def load(cls, path: PathLike) -> "Key":
        """Read a key file."""
        try:
            line = _KEY_LINE.fullmatch(read_text(path, limit=_MAX_FILE_BYTES).strip())
        except McgError as error:
            if _SECRET_AS_NAME.search(os.fspath(path)):  # An error may end up in a shared log.
                raise McgError("not a key file: give the file's name, and not the key") from None
            raise McgError(f"not a key file: {error}") from error
        if line and int(line[1]) > _FORMAT:
            raise McgError(f"{path} is a key of a newer format; upgrade markov-coding-games")
        if not line or not re.fullmatch("[0-9a-fA-F]{64}", line[2]):
            raise McgError(f"{path} is not a key file; make one with `mcg stego keygen`")
        return cls(bytes.fromhex(line[2]))

    def save(self, path: PathLike) -> None:
        """Write a new file that only its owner can read. An existing file is never replaced."""
        if not os.path.lexists(path):
            check_writable(path)
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            try:
                with os.fdopen(descriptor, "w") as file:
                    file.write(f"mcg-key-{_FORMAT}:{self._secret.hex()}\n")
                    file.flush()
                    os.fsync(descriptor)
            except BaseException:
                Path(path).unlink()
                raise
        except FileExistsError as error:
            raise McgError(f"{path} already exists, and a key never overwrites a file") from error
        except OSError as error:
            raise McgError(f"cannot write {path}: {error.strerror}") from error

    def derive(self, purpose: bytes, size: int = _SECRET_BYTES) -> bytes:
        """Return `size` secret bytes, independent of those for any other `purpose`.

        :meta private:
        """
        return HKDF(SHA256(), size, salt=None, info=b"mcg " + purpose).derive(self._secret)


_NONCE_BYTES = 12  # As RFC 8439 sets it.
_TAG_BYTES = 16  # Poly1305's authentication tag.
_HEADER_BYTES = _NONCE_BYTES + SIZE_BYTES


KeyLike = Key | PathLike | None
"""A key, its file, or no key."""


@overload
def as_key(key: Key | PathLike) -> Key: ...
@overload
def as_key(key: None) -> None: ...
def as_key(key: KeyLike) -> Key | None:
    """Read a key if it is given by its file."""
    return key if key is None or isinstance(key, Key) else Key.load(key)


class _Compressed(Payload):
    """The bytes of a message that is compressed under a prior."""


# What the associated data hold after the header, for each kind of plaintext.
_LABELS = {Payload: b"", _Compressed: b"compressed"}


class CipherCode(LengthPrefixedCode):
    """ChaCha20-Poly1305 with a random nonce, which also authenticates the header.

    A message is compressed only if a `prior` is given, since its length then tells how well it was.
    """

    def __init__(self, key: Key, block_bits: int = 8, prior: LanguageModel | None = None) -> None:
        super().__init__(_HEADER_BYTES, block_bits)
        self._compressor = prior
        self._key = key
        self._cipher = ChaCha20Poly1305(key.derive(b"cipher"))

    def message(self, symbols: Sequence[int]) -> Message:
        payload, _ = self.decode(symbols)
        if not isinstance(payload, _Compressed):
            return payload.message()
        if self._compressor is None:
            raise McgError(
                "the key is right, but the message is compressed under a prior; "
                "pass the sender's as --prior, or as prior= in Python"
            )
        payload, is_verified = arithmetic_decode(payload.data, self._compressor)
        if not is_verified:
            raise McgError("the key is right, but the prior, its prompt or a setting of it is not")
        return payload.message()

    def _pack(self, payload: Payload) -> bytes:
        if self._compressor is not None:
            # The cipher's tag vouches for the bytes, but only this check tells a wrong prior.
            data = arithmetic_encode(
                payload, self._compressor, len(payload.data) - 1, with_check=True
            )
            payload = payload if data is None else _Compressed(data, is_text=False)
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
