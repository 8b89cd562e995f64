"""Turning messages into blocks, and keys into secrets. All of this is a stored format."""

import numpy as np

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.codes import CHECK_BYTES, Code, Message, Payload, code_for
from mcg.codes.spinal import MAX_BLOCK_BYTES, MessageBlock
from mcg.coupling import CouplerConfig
from mcg.priors import LanguageModel
from mcg.stego import Key

KeyLike = Key | PathLike | None

# The kinds of block.
_BYTES = 0  # Bytes as they are.
_TEXT = 1  # Text as UTF-8.
_CODED = 2  # Either, arithmetic-coded under the bundled prior.
_LATER_FORMAT = 3  # Kept for a later release.

_MAX_MESSAGE_BYTES = 2**14  # Scoring more would take long, and no real text of that size would fit.
_COUPLER = CouplerConfig(
    "interval", seed=0
)  # Coupled with uniform bytes, it is an arithmetic coder.
_ANY_BYTE = np.full(256, 1 / 256)  # The uniform distribution.


def secret_of(key: KeyLike) -> bytes:
    """Return what a key contributes to the code. Without one, anyone can do the same."""
    if key is None:
        return b""
    return (key if isinstance(key, Key) else Key.load(key)).derive(b"broadcast")


def pack(message: Message) -> MessageBlock:
    """Return the message as it is, or arithmetic-coded if that is shorter."""
    payload = Payload.of(message)
    size = len(payload.data)
    if size <= _MAX_MESSAGE_BYTES:
        coded = _coded(payload, min(size - 1, MAX_BLOCK_BYTES))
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
    code = _code()
    decoder = _COUPLER.decoder(code.space())
    for byte in block.data:
        decoder.observe(_ANY_BYTE, byte)
    return code.decode(decoder.belief().certain)[0].message()


def _coded(payload: Payload, limit: int) -> bytes | None:
    """Return the fewest bytes of the message's point that determine it, if `limit` of them do.

    A block has its own check, so the code's is left out.
    """
    code, data = _code(), bytearray()
    symbols = code.encode(payload)
    encoder = _COUPLER.encoder(code.space(), symbols, lambda: 0.5)
    decoder = _COUPLER.decoder(code.space())
    while len(data) < limit:
        data.append(encoder.send(_ANY_BYTE))
        decoder.observe(_ANY_BYTE, data[-1])
        if len(decoder.belief().certain) >= len(symbols) - CHECK_BYTES:
            return bytes(data)
    return None


def _code() -> Code:
    """Every setting is given, so that no later default can change what footage says."""
    prior = LanguageModel("english", prompt="", temperature=1.0, top_k=50)
    return code_for(prior, _COUPLER, 8, version=2)
