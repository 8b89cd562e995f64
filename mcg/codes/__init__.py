"""Encoding messages as symbols with a checksum, and decoding them. `spinal` corrects errors."""

from mcg.codes._arithmetic_coding import arithmetic_decode, arithmetic_encode
from mcg.codes._cipher import CipherCode, Compressed
from mcg.codes._code import (
    FORMAT_VERSION,
    SIZE_BYTES,
    Code,
    LengthPrefixedCode,
    pack_size,
    unpack_size,
    xor,
)
from mcg.codes._cost import message_bits
from mcg.codes._key import Key
from mcg.codes._message import CHECK_BYTES, MAX_CANDIDATES, MAX_MESSAGE_BYTES, Message, Payload
from mcg.codes._text_code import code_for
from mcg.codes._verifying_decoder import Guess, VerifyingDecoder

__all__ = ["message_bits"]
