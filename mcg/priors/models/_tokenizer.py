"""A model's tokenizer, with tokens as exact byte strings, so that it cannot alter a message."""

import copy
import hashlib
import re
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import note_inputs
from mcg._utils.progress import activity
from mcg.priors.models._files import TOKENIZER
from mcg.priors.models._hub import locate, split_precision

# Byte-level BPE writes a printable byte as itself, and the others as code points from 256 up.
_PRINTABLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_UNPRINTABLE = sorted(set(range(256)) - set(_PRINTABLE))
_TO_LATIN_1 = {256 + place: byte for place, byte in enumerate(_UNPRINTABLE)}
# SentencePiece writes a byte that no other token covers like this.
_BYTE_TOKEN = re.compile(r"<0x([0-9A-F]{2})>")


class Vocabulary:
    """The bytes of each token. A message is the tokens' bytes joined, whatever the tokenizer does.

    Attributes:
        pieces: One byte string for each logit. It is empty for special and unused tokens.
        fingerprint: A hash of `pieces`, which is all that a receiver needs of the tokenizer.
    """

    def __init__(self, tokenizer: Tokenizer, size: int) -> None:
        tokenizer.no_truncation()
        tokenizer.no_padding()
        tokenizer.encode_special_tokens = True
        self._tokenizer = tokenizer
        byte_level = "ByteLevel" in repr(tokenizer.decoder) + repr(tokenizer.pre_tokenizer)
        added = tokenizer.get_added_tokens_decoder()
        self.pieces = [b""] * size
        for text, token in tokenizer.get_vocab().items():
            if token >= size or (token in added and added[token].special):
                continue
            self.pieces[token] = _piece(text, byte_level and token not in added)
        listing = b" ".join(piece.hex().encode() for piece in self.pieces)
        self.fingerprint = hashlib.sha256(listing).hexdigest()[:16]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled tokenizer forgets that special tokens stay text."""
        return Vocabulary, (self._tokenizer, len(self.pieces))

    @cached_property
    def readable(self) -> list[bytes]:
        """The pieces as people read them, with spaces for marks such as `</w>` and `##`."""
        model, decoder = self._tokenizer.model, self._tokenizer.decoder
        prefix = getattr(model, "continuing_subword_prefix", None) or ""
        suffix = (
            getattr(model, "end_of_word_suffix", None) or getattr(decoder, "suffix", None) or ""
        )
        if not prefix and not suffix:
            return self.pieces
        return [piece and _spaced(piece, prefix.encode(), suffix.encode()) for piece in self.pieces]

    def resized(self, size: int) -> "Vocabulary":
        """Return the same tokenizer's vocabulary for a model with `size` logits."""
        return Vocabulary(self._tokenizer, size)

    def decode(self, tokens: list[int]) -> bytes:
        """Return the bytes that tokens stand for."""
        return b"".join(self.pieces[token] for token in tokens)

    def encode(self, data: bytes) -> list[int] | None:
        """Return tokens that decode to exactly `data`, or None if none are found."""
        with suppress(Exception):  # Not UTF-8, or the tokenizer raises its bare Exception.
            tokens = self._tokenizer.encode(data.decode(), add_special_tokens=False).ids
            if all(self.pieces[token] for token in tokens) and self.decode(tokens) == data:
                return tokens
        return self._longest_matches(data)

    def split(self, text: str) -> list[bytes]:
        """Return the `readable` pieces into which the tokenizer cuts a text, losses and all."""
        tokens = self._tokenizer.encode(text, add_special_tokens=False).ids
        return [self.readable[token] for token in tokens if token < len(self.pieces)]

    def prompt(self, text: str) -> list[int]:
        """Tokenise as the model's own users would, special tokens included."""
        return self._prompt_tokenizer.encode(text, add_special_tokens=False).ids if text else []

    @cached_property
    def _prompt_tokenizer(self) -> Tokenizer:
        """A copy, since another thread may be encoding a message."""
        tokenizer = copy.deepcopy(self._tokenizer)
        tokenizer.encode_special_tokens = False
        return tokenizer

    def _longest_matches(self, data: bytes) -> list[int] | None:
        tokens, start = [], 0
        while start < len(data):
            stop = start
            longest = None
            while stop < len(data) and data[start : stop + 1] in self._prefixes:
                stop += 1
                if self._prefixes[data[start:stop]] is not None:
                    longest = self._prefixes[data[start:stop]]
            if longest is None:
                return None
            tokens.append(longest)
            start += len(self.pieces[longest])
        return tokens

    @cached_property
    def _prefixes(self) -> dict[bytes, int | None]:
        """Map every prefix of a piece to its token, or to None if it is not a piece itself."""
        table: dict[bytes, int | None] = {
            piece[:length]: None for piece in self.pieces for length in range(1, len(piece))
        }
        return table | {piece: token for token, piece in enumerate(self.pieces) if piece}


def _spaced(piece: bytes, prefix: bytes, suffix: bytes) -> bytes:
    """Replace a subword prefix, such as `##`, and an end-of-word suffix by spaces."""
    if prefix and piece.startswith(prefix) and piece != prefix:
        piece = piece.removeprefix(prefix)
    elif prefix and not suffix:
        piece = b" " + piece
    return piece.removesuffix(suffix) + b" " if suffix and piece.endswith(suffix) else piece


def _piece(text: str, byte_level: bool) -> bytes:
    if byte_level:
        with suppress(UnicodeEncodeError):
            return text.translate(_TO_LATIN_1).encode("latin-1")
    if byte := _BYTE_TOKEN.fullmatch(text):
        return bytes.fromhex(byte[1])
    return text.replace("\N{LOWER ONE EIGHTH BLOCK}", " ").encode()


def load_vocabulary(name: str) -> Vocabulary:
    """Load the tokenizer of any model that `load_checkpoint` takes. No weights are downloaded."""
    path = locate(split_precision(name)[0], weights=False).absolute()
    try:
        with activity("Loading the tokenizer"):
            source = path / TOKENIZER if (path / TOKENIZER).is_file() else path
            note_inputs(source)
            return _read_vocabulary(path, source.stat().st_mtime_ns)
    except McgError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise McgError(f"cannot load the tokenizer of {name!r}: {first_line(error)}") from error


def vocabulary_of(tokenizer: Any) -> Vocabulary:
    """Wrap a tokenizer of the library transformers or tokenizers, and leave it unchanged."""
    backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
    if not isinstance(backend, Tokenizer):
        raise TypeError(
            "a tokenizer must be a tokenizers.Tokenizer, or one of transformers that has a "
            f"backend_tokenizer, and not {type(tokenizer).__name__}"
        )
    return _whole_vocabulary(copy.deepcopy(backend))


@lru_cache(maxsize=2)
def _read_vocabulary(path: Path, _modified: int) -> Vocabulary:
    """`_modified` is only part of the cache's key, so that a changed file is read again."""
    return _whole_vocabulary(read_tokenizer(path))


def _whole_vocabulary(tokenizer: Tokenizer) -> Vocabulary:
    return Vocabulary(tokenizer, max(tokenizer.get_vocab().values()) + 1)


def read_tokenizer(path: Path) -> Tokenizer:
    """Load the tokenizer of a folder or GGUF file."""
    if (path / TOKENIZER).is_file():
        return Tokenizer.from_file(str(path / TOKENIZER))
    if path.is_dir() and not any(any(path.glob(n)) for n in ("vocab.*", "*.model", "tekken.json")):
        raise ValueError("the folder has no tokenizer.json")

    from mcg.priors.models._transformers import load_tokenizer

    return load_tokenizer(path)
