"""Messages as bytes and a type, and the check that travels with them."""

import hashlib
from typing import NamedTuple

from mcg._utils.errors import McgError

Message = str | bytes

MAX_MESSAGE_BYTES = 2**20  # Decompression stops here too.
CHECK_BYTES = 5  # So much of a SHA-256 digest follows each message.
MAX_CANDIDATES = 2**8
"""A receiver tests at most this many against 40 bits, so a wrong one passes with 2**-32."""


class Payload(NamedTuple):
    """A message's bytes, and whether it was a `str`."""

    data: bytes
    is_text: bool

    @classmethod
    def of(cls, message: Message) -> "Payload":
        if isinstance(message, str):
            payload = cls(message.encode(errors="surrogatepass"), True)
        elif isinstance(message, bytes | bytearray | memoryview):
            payload = cls(bytes(message), False)
        else:
            raise TypeError(f"a message is str or bytes, not {type(message).__name__}")
        if len(payload.data) > MAX_MESSAGE_BYTES:
            raise McgError(f"the message is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
        return payload

    def check(self) -> bytes:
        """Return the hash by which a receiver verifies the bytes and the type."""
        return hashlib.sha256(bytes([self.is_text]) + self.data).digest()[:CHECK_BYTES]

    def message(self) -> Message:
        """Undo `of`. A partial guess may stop inside a character, which then shows as U+FFFD."""
        if not self.is_text:
            return self.data
        try:
            return self.data.decode(errors="surrogatepass")
        except UnicodeDecodeError:
            return self.data.decode(errors="replace")
