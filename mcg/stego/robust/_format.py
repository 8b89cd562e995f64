"""How messages become blocks, and how tokens get their labels. All of this is a stored format.

A label depends on the text's bytes, and never on token ids. So a word that is split differently
when the saved text is tokenised costs only itself, and not the words after it.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import Key, Message, Payload
from mcg.codes.spinal import MAX_LABELLED_BYTES, LabelledCode, MessageBlock, Words

CONTEXT_BYTES = 4
"""A token's context is so many folded bytes before it. Fewer repeat often, and more meet edits."""

_SYMBOL_BYTES = 7  # What a label takes of a token's hash.
_KINDS = (bytes, str)  # By a block's kind. The other two are kept for later formats.

# Folding works byte by byte, since a token may hold part of a character. In UTF-8, curly quotes are
# E2 80 and one of the four bytes that are mapped here, and a no-break space is C2 A0.
_FOLDED = bytes.maketrans(b"\x98\x99\x9c\x9d", b"''\"\"").lower()
_DROPPED = b" \t\n\v\f\r\xe2\x80\xc2\xa0"


def folded(data: bytes) -> bytes:
    """Return UTF-8 without what editors change: white space, ASCII's case and curled quotes."""
    return data.translate(_FOLDED, _DROPPED)


def symbols_of(pieces: Iterable[bytes]) -> Words:
    """Return the hash of each token's folded bytes."""
    digests = (hashlib.blake2b(piece, digest_size=_SYMBOL_BYTES).digest() for piece in pieces)
    return as_words(digests)


def as_words(strings: Iterable[bytes]) -> Words:
    """Read each string of at most 8 bytes as a little-endian number."""
    return np.array([int.from_bytes(string, "little") for string in strings], np.uint64)


def code_of(key: Key | PathLike | None) -> LabelledCode:
    """Return the code under a key or its file."""
    if key is None:
        raise McgError("robust text needs a key; make one with `mcg stego keygen`")
    return LabelledCode((key if isinstance(key, Key) else Key.load(key)).derive(b"robust text"))


def pack(message: Message) -> MessageBlock:
    """Return a message's block. It is not compressed, as that would take a model to undo."""
    data, is_text = Payload.of(message)
    if len(data) > MAX_LABELLED_BYTES:
        raise McgError(
            f"robust text holds at most {MAX_LABELLED_BYTES} bytes, and this message has "
            f"{len(data):,}; shorten it, or hide it without --robust"
        )
    return MessageBlock(_KINDS.index(str if is_text else bytes), data)


def unpack(block: MessageBlock) -> Message:
    """Undo `pack`."""
    if block.kind >= len(_KINDS):
        raise McgError("the text is of a newer format; upgrade markov-coding-games")
    return Payload(block.data, _KINDS[block.kind] is str).message()
