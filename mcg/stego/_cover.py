"""A language model as a channel of bytes, so that no tokeniser has to read the text back.

Written text may split into other tokens than those that were drawn, and a reader that tokenised it
would then lose the message. So the coupler chooses bytes, and the reader needs only those.

The next byte's probability adds up every parse of the text so far into tokens. To bound their
number, parses that finish a token at the same byte are merged into the likeliest of them.

Each finished token needs a forward pass. In a large vocabulary that is not truncated, nearly every
byte finishes one: " h", " ho" and " hou" on the way to " house". So there the pass is *deferred*.
The coupler first chooses between the characters that are far likelier than the token's end, and
`OTHER`. Only after `OTHER` is the model run, to choose among the remaining bytes. The price is that
the finished token is never followed by one of those characters.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, normalised, total
from mcg._utils.errors import McgError
from mcg.priors import LanguageModel
from mcg.priors.models import Context, Vocabulary
from mcg.stego._parse import Parse, TokenBytes
from mcg.stego._white_space import FRAGILE, PLAIN_WHITE_SPACE

COVER_FORMAT = 3
"""The format of new covers. It differs from format 2 only where forward passes are deferred."""

OTHER = 256
"""The symbol that stands for every byte but those on offer. It adds nothing to the text."""

_MAX_LEADING_SPACE = 16  # In bytes, for a model that would go on with white space for ever.
_NEGLIGIBLE = 1e-6  # A parse with less of the posterior is merged, whatever `contexts` allows.
# With fewer tokens that begin with a space, many words take several, and deferring would bar them.
_MIN_WORDS_TO_DEFER = 10_000
# A character is offered only at these odds against the token's end. Even odds would save few more
# passes, and would depart several times as far from the model.
_MIN_ODDS = 3.0
# Masks over the bytes.
_NO_BYTES = np.zeros(256, bool)
_WHITE_SPACE = np.isin(np.arange(256), list(PLAIN_WHITE_SPACE))
# Only these may be offered. A space, or the first byte of another script, often begins a token.
_VISIBLE_ASCII = np.isin(np.arange(256), range(0x21, 0x7F))


class _Tokens(NamedTuple):
    """What a cover needs of a vocabulary."""

    spelling: TokenBytes
    usable: np.ndarray  # Whether a cover may hold each token. Shape (vocabulary,).
    words: int  # How many tokens begin with a space.


class _Finished(NamedTuple):
    """The parses whose latest token ends with the text, before the model has seen them."""

    parses: list[tuple[float, Context]]  # Each one's mass and context, the likeliest first.
    evidence: float  # What those masses are still to be divided by.


class Cover:
    """The text so far, and the distribution of its next symbol, which is a byte or `OTHER`.

    Args:
        model: It is truncated among the tokens that are valid UTF-8 and survive an editor.
        contexts: How many of the parses that meet keep their own context. Hiding uses one. In
            format 2, a large number gives the model's own distribution over texts.
        version: The format. From 2 on, a text opens with the white space that the model expects,
            which carries no information and so may be trimmed.

    Attributes:
        text: The bytes so far.
        defers: Whether forward passes are deferred. If not, `OTHER` never occurs.
    """

    def __init__(
        self, model: LanguageModel, contexts: int = 1, version: int = COVER_FORMAT
    ) -> None:
        self.text = bytearray()
        self._predictor = model.predictor.fork()  # The same model may be the message's prior.
        self._contexts = contexts
        self._tokens = _tokens_of(self._predictor.vocabulary, min(version, 2))
        self._parses = [self._begin_token(self._predictor.start, 1.0, 1.0)]
        self._barred = _NO_BYTES  # The bytes that cannot come next, whatever the parses say.
        self._finished: _Finished | None = None
        self._offer: Floats | None = None  # The channel while a pass is deferred. Shape (257,).
        self.defers = False
        if version >= 2:
            self._append_leading_space()
        is_whole = self._predictor.top_k is None and self._predictor.top_p is None
        self.defers = version >= 3 and is_whole and self._tokens.words >= _MIN_WORDS_TO_DEFER

    def probabilities(self) -> Floats:
        """Return the next symbol's distribution: shape (256,), or (257,) if `OTHER` may come."""
        if self._offer is not None:
            return self._offer
        self._run_model()
        masses = self._byte_masses()
        masses[self._barred] = 0.0
        if not masses.any():
            raise McgError("the cover model writes only white space; raise its top-k or top-p")
        return normalised(masses)

    def symbol_for(self, byte: int) -> int:
        """Return the next symbol of a text that goes on with `byte`."""
        return OTHER if self._offer is not None and not self._offer[byte] else byte

    def append(self, symbol: int) -> None:
        """Add a symbol that has probability."""
        offer, self._offer = self._offer, None
        if offer is None:
            self._run_model()
        elif symbol == OTHER:
            self._barred = offer[:OTHER] > 0.0
            return
        self.text.append(symbol)
        self._barred = _NO_BYTES
        self._advance(symbol)
        if self._finished and self.defers:
            self._offer = self._offer_before(self._finished)

    def _advance(self, byte: int) -> None:
        """Sort the parses that go on with a byte into unfinished and finished ones."""
        evidence = self._byte_masses().item(byte)
        unfinished, finished = [], []
        for parse in self._parses:
            longer, ended = parse.after(byte, evidence)
            if longer.byte_masses.any():
                unfinished.append(longer)
            for token, mass in ended:
                finished.append((mass, self._predictor.extend(parse.context, token)))
        self._parses = unfinished
        self._finished = _Finished(sorted(finished, reverse=True), evidence) if finished else None

    def _offer_before(self, finished: _Finished) -> Floats | None:
        """Return the channel that defers the pass, if a character is far likelier than the end."""
        masses = self._byte_masses()
        ending = total(np.array([mass for mass, _ in finished.parses])) / finished.evidence
        offered = _VISIBLE_ASCII & (masses > _MIN_ODDS * ending)
        if not offered.any():
            return None
        channel = np.zeros(OTHER + 1)
        np.copyto(channel[:OTHER], masses, where=offered)
        channel[OTHER] = total(masses - channel[:OTHER]) + ending
        return normalised(channel)

    def _append_leading_space(self) -> None:
        while len(self.text) < _MAX_LEADING_SPACE:
            masses = self.probabilities()[list(PLAIN_WHITE_SPACE)]
            if total(masses) <= 0.5:
                break
            self.append(PLAIN_WHITE_SPACE[masses.argmax()])
        self._barred = _WHITE_SPACE

    def _run_model(self) -> None:
        """Begin a token after the likeliest finished parses. The first takes the others' mass."""
        if self._finished is None:
            return
        (finished, evidence), self._finished = self._finished, None
        masses = np.array([mass for mass, _ in finished])
        count = max(sum(mass > _NEGLIGIBLE * evidence for mass, _ in finished[: self._contexts]), 1)
        masses[0] += total(masses[count:])
        kept = zip(finished[:count], masses.tolist(), strict=False)
        begun = (self._begin_token(context, mass, evidence) for (_, context), mass in kept)
        self._parses = self._parses + [parse for parse in begun if parse.byte_masses.any()]

    def _begin_token(self, context: Context, mass: float, evidence: float) -> Parse:
        usable = self._predictor.probabilities(context) * self._tokens.usable
        if not usable.max():
            raise McgError("the cover model has no token that is plain text")
        weights = self._predictor.truncated(usable)
        return Parse.begin(self._tokens.spelling, context, weights, mass, evidence)

    def _byte_masses(self) -> Floats:
        masses = np.zeros(256)
        for parse in self._parses:
            masses += parse.byte_masses
        return masses


def writable_tokens(vocabulary: Vocabulary) -> np.ndarray:
    """Say of each token whether a cover may hold it: shape (vocabulary,)."""
    return _tokens_of(vocabulary, 2).usable


@lru_cache(maxsize=2)
def _tokens_of(vocabulary: Vocabulary, version: int) -> _Tokens:
    """Return the tokens as format 1 has them, or as format 2 and all later ones do."""
    pieces = vocabulary.readable if version >= 2 else vocabulary.pieces
    texts = (piece.decode(errors="replace") for piece in pieces)
    usable = np.array(
        [bool(text) and FRAGILE[version].isdisjoint(map(ord, text)) for text in texts]
    )
    words = sum(piece.startswith(b" ") for piece in pieces)
    return _Tokens(TokenBytes.of(pieces), usable, words)
