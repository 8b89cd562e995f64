"""A message as symbols: its end and its check, whitening, and the cipher."""

from mcg.codes._arithmetic_coding import arithmetic_decode, arithmetic_encode
from mcg.codes._cipher import CipherCode, Key, KeyLike, as_key
from mcg.codes._code import (
    CHECK_BYTES,
    MAX_CANDIDATES,
    MAX_MESSAGE_BYTES,
    Code,
    Guess,
    Message,
    Payload,
    VerifyingDecoder,
)
from mcg.codes._text_code import code_for, message_bits
from mcg.codes._whitening import WhitenedCode

__all__ = ["message_bits"]
