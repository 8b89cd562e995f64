"""A language model as a channel of bytes, so that no tokeniser has to read the text back.

Written text may split into other tokens than those that were drawn, and a reader that tokenised it
would then lose the message. So the coupler chooses bytes, and the reader needs only those.

The next byte's probability adds up every parse of the text so far into tokens. To bound their
number, parses that finish a token at the same byte are merged into the likeliest of them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcg._errors import McgError
from mcg.codes import FORMAT_VERSION
from mcg.models import Context, Vocabulary
from mcg.portable import Floats, Ints, normalised, total
from mcg.priors import LanguageModel
from mcg.stego._white_space import FRAGILE, PLAIN_WHITE_SPACE

_MAX_LEADING_SPACE = 16  # In bytes, for a model that would go on with white space for ever.


class _TokenBytes(NamedTuple):
    """Each token's bytes are `data[starts[token]:stops[token]]`."""

    data: np.ndarray  # Shape (bytes,).
    starts: Ints  # Shape (vocabulary,).
    stops: Ints  # Shape (vocabulary,).
    usable: np.ndarray  # Whether a cover may hold each token. Shape (vocabulary,).


class _Parse(NamedTuple):
    """One tokenisation of the text: whole tokens, then `offset` bytes of any of `tokens`."""

    context: Context
    offset: int
    tokens: Ints  # Shape (candidates,).
    masses: Floats  # The joint probability of this parse and each token. Shape (candidates,).


class Cover:
    """The text so far, and the distribution of its next byte.

    Args:
        model: It is truncated among the tokens that are valid UTF-8 and survive an editor.
        contexts: How many of the parses that meet keep their own context. Hiding uses one, and a
            large number gives the model's exact distribution over texts.
        version: The format. From 2 on, a text opens with the white space that the model expects,
            which carries no information and so may be trimmed.
    """

    def __init__(
        self, model: LanguageModel, contexts: int = 1, version: int = FORMAT_VERSION
    ) -> None:
        self.text = bytearray()
        self._predictor = model.predictor.fork()  # The same model may be the message's prior.
        self._contexts = contexts
        self._token_bytes = _token_bytes(self._predictor.vocabulary, version)
        self._parses = [self._begin_token(self._predictor.start, 1.0)]
        self._needs_first_character = False
        if version >= 2:
            self._append_leading_space()

    def probabilities(self) -> Floats:
        """Return the next byte's distribution, of shape (256,)."""
        masses = np.zeros(256)
        for parse in self._parses:
            masses += np.bincount(self._next_bytes(parse), parse.masses, 256)
        if self._needs_first_character:
            masses[list(PLAIN_WHITE_SPACE)] = 0.0
            if not masses.any():
                raise McgError("the cover model writes only white space; raise its top-k or top-p")
        return normalised(masses)

    def append(self, byte: int) -> None:
        """Add a byte that has probability."""
        self.text.append(byte)
        self._needs_first_character = False
        token_bytes, evidence = self._token_bytes, 0.0
        unfinished: list[_Parse] = []
        finished: list[tuple[float, Context]] = []
        for parse in self._parses:
            matches = self._next_bytes(parse) == byte
            tokens, masses = parse.tokens[matches], parse.masses[matches]
            offset = parse.offset + 1
            evidence += total(masses)
            whole = token_bytes.starts[tokens] + offset == token_bytes.stops[tokens]
            for token, mass in zip(tokens[whole].tolist(), masses[whole].tolist(), strict=True):
                finished.append((mass, self._predictor.extend(parse.context, token)))
            if not whole.all():
                unfinished.append(_Parse(parse.context, offset, tokens[~whole], masses[~whole]))
        parses = unfinished + self._continue(finished)
        scaled = (parse._replace(masses=parse.masses / evidence) for parse in parses)
        self._parses = [parse for parse in scaled if parse.masses.any()]

    def _append_leading_space(self) -> None:
        while len(self.text) < _MAX_LEADING_SPACE:
            masses = self.probabilities()[list(PLAIN_WHITE_SPACE)]
            if total(masses) <= 0.5:
                break
            self.append(PLAIN_WHITE_SPACE[masses.argmax()])
        self._needs_first_character = True

    def _continue(self, finished: list[tuple[float, Context]]) -> list[_Parse]:
        """Begin a token after the likeliest finished parses. The first takes the others' mass."""
        finished.sort(reverse=True)
        masses = np.array([mass for mass, _ in finished])
        if len(finished) > self._contexts:
            masses[0] += total(masses[self._contexts :])
        kept = zip(finished[: self._contexts], masses, strict=False)
        return [self._begin_token(context, mass) for (_, context), mass in kept]

    def _begin_token(self, context: Context, mass: float) -> _Parse:
        usable = self._predictor.probabilities(context) * self._token_bytes.usable
        masses = self._predictor.truncated(usable)
        tokens = np.flatnonzero(masses)
        if not len(tokens):
            raise McgError("the cover model has no token that is plain text")
        return _Parse(context, 0, tokens, normalised(masses[tokens]) * mass)

    def _next_bytes(self, parse: _Parse) -> np.ndarray:
        return self._token_bytes.data[self._token_bytes.starts[parse.tokens] + parse.offset]


def writable_tokens(vocabulary: Vocabulary) -> np.ndarray:
    """Say of each token whether a cover may hold it: shape (vocabulary,)."""
    return _token_bytes(vocabulary, FORMAT_VERSION).usable


@lru_cache(maxsize=2)
def _token_bytes(vocabulary: Vocabulary, version: int) -> _TokenBytes:
    pieces = vocabulary.readable if version >= 2 else vocabulary.pieces
    lengths = np.array(list(map(len, pieces)))
    stops = np.cumsum(lengths)
    texts = (piece.decode(errors="replace") for piece in pieces)
    usable = np.array(
        [bool(text) and FRAGILE[version].isdisjoint(map(ord, text)) for text in texts]
    )
    data = np.frombuffer(b"".join(pieces), np.uint8)
    return _TokenBytes(data, stops - lengths, stops, usable)
