"""Turning messages into blocks, and keys into secrets. All of this is a stored format."""

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import Key, Message, Payload, arithmetic_decode, arithmetic_encode
from mcg.codes.spinal import MAX_BLOCK_BYTES, MessageBlock
from mcg.priors import LanguageModel

KeyLike = Key | PathLike | None

# The kinds of block.
_BYTES = 0  # Bytes as they are.
_TEXT = 1  # Text as UTF-8.
_CODED = 2  # Either, arithmetic-coded under the bundled prior.
_LATER_FORMAT = 3  # Kept for a later release.

_MAX_MESSAGE_BYTES = 2**14  # Scoring more would take long, and no real text of that size would fit.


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
        limit = min(size - 1, MAX_BLOCK_BYTES)
        coded = arithmetic_encode(payload, _prior(), limit, with_check=False)  # A block has one.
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
    payload, _ = arithmetic_decode(block.data, _prior())
    return payload.message()


def _prior() -> LanguageModel:
    """Every setting is given, so that no later default can change what footage says."""
    return LanguageModel("english", prompt="", temperature=1.0, top_k=50, top_p=None)
