"""The shared secret, and its file."""

import os
import re
import secrets
from dataclasses import dataclass, field
from pathlib import Path

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, read_text

_FORMAT = 1  # The newest format of a key file.
_SECRET_BYTES = 32  # The size of ChaCha20's key.
_KEY_LINE = re.compile(r"mcg-key-(\d{1,9}):(\S+)")  # Its groups are the format and the secret.
_MAX_FILE_BYTES = 4096  # Anything larger was not meant as a key.


@dataclass(frozen=True)
class Key:
    """A 256-bit secret. It is safe for billions of covers, but its broadcasts can be linked."""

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
            raise McgError(f"not a key file: {error}") from error
        if line and int(line[1]) > _FORMAT:
            raise McgError(f"{path} is a key of a newer format; upgrade markov-coding-games")
        if not line or not re.fullmatch("[0-9a-fA-F]{64}", line[2]):
            raise McgError(f"{path} is not a key file; make one with `mcg stego keygen`")
        return cls(bytes.fromhex(line[2]))

    def save(self, path: PathLike) -> None:
        """Write a new file that only its owner can read. An existing file is never replaced."""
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
