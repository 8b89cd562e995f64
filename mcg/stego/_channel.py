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
from numpy.typing import NDArray

from mcg._portable import Floats, kernel, normalised, total
from mcg._utils.errors import McgError
from mcg.priors import LanguageModel, PriorLike, load_prior
from mcg.priors.models import Context, Vocabulary

OTHER = 256
"""The symbol that stands for every byte but those on offer. It adds nothing to the text."""

# White space that editors and chat boxes change is listed here, since Unicode's own lists change.
# No-break spaces and those of other widths, which may be swapped with plain ones.
_OTHER_SPACES = [0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000]
# Characters of no width, which may be added or dropped.
_INVISIBLE = [0x180E, 0x200B, 0x2060, 0xFEFF]
# Tabs, line breaks and separators.
_BREAKS = [*range(0x09, 0x0E), *range(0x1C, 0x20), 0x85, 0x2028, 0x2029]
# All that is ignored at either end of a text.
_TRIMMED = "".join(map(chr, [0x20, *_OTHER_SPACES, *_INVISIBLE, *_BREAKS]))
# Control characters other than tab and line feed, and the marks of an encoding or of its failure.
CONTROLS = {*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029, 0xFEFF, 0xFFFD} - {0x09, 0x0A}

PLAIN_WHITE_SPACE = b" \t\n"
_FRAGILE = CONTROLS | {*_OTHER_SPACES, *_INVISIBLE}  # A cover never holds these characters.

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

# Unsigned, so that compiled code need not allow for negative indices, and small, for the cache.
_Indices = NDArray[np.uint32]


class Tokens(NamedTuple):
    """What a cover needs of a vocabulary. Each token's bytes are `data[starts[i]:stops[i]]`."""

    data: np.ndarray  # Shape (bytes,).
    starts: _Indices  # Shape (vocabulary,).
    stops: _Indices  # Shape (vocabulary,).
    usable: np.ndarray  # Whether a cover may hold each token. Shape (vocabulary,).
    words: int  # How many tokens begin with a space.

    @classmethod
    def of(cls, pieces: list[bytes], fragile: set[int]) -> "Tokens":
        """Tabulate each token's bytes. Those that hold a `fragile` character are not usable."""
        edges = np.cumsum([0, *map(len, pieces)], dtype=np.uint32)
        texts = (piece.decode(errors="replace") for piece in pieces)
        usable = np.array([bool(text) and fragile.isdisjoint(map(ord, text)) for text in texts])
        words = sum(piece.startswith(b" ") for piece in pieces)
        return cls(np.frombuffer(b"".join(pieces), np.uint8), edges[:-1], edges[1:], usable, words)


class _Finished(NamedTuple):
    """The parses whose latest token ends with the text, before the model has seen them."""

    parses: list[tuple[float, Context]]  # Each one's mass and context, the likeliest first.
    evidence: float  # What those masses are still to be divided by.


class Cover:
    """The text so far, and the distribution of its next symbol, which is a byte or `OTHER`.

    Args:
        model: It is truncated among the tokens that are valid UTF-8 and survive an editor.
        contexts: How many of the parses that meet keep their own context. Hiding uses one. Without
            deferring, a large number gives the model's own distribution over texts.
        may_defer: Whether to defer forward passes, if the vocabulary is large and not truncated.

    Attributes:
        text: The bytes so far. It opens with the white space that the model expects, which carries
            no information and so may be trimmed.
        defers: Whether forward passes are deferred. If not, `OTHER` never occurs.
    """

    def __init__(self, model: LanguageModel, contexts: int = 1, may_defer: bool = True) -> None:
        self.text = bytearray()
        self._predictor = model.predictor.fork()  # The same model may be the message's prior.
        self._contexts = contexts
        self._tokens = self.tokens_of(self._predictor.vocabulary)
        self._parses = [self._begin_token(self._predictor.start, 1.0, 1.0)]
        self._barred = _NO_BYTES  # The bytes that cannot come next, whatever the parses say.
        self._finished: _Finished | None = None
        self._offer: Floats | None = None  # The channel while a pass is deferred. Shape (257,).
        self.defers = False
        self._append_leading_space()
        is_whole = self._predictor.top_k is None and self._predictor.top_p is None
        self.defers = may_defer and is_whole and self._tokens.words >= _MIN_WORDS_TO_DEFER

    @staticmethod
    @lru_cache(maxsize=2)
    def tokens_of(vocabulary: Vocabulary) -> Tokens:
        """Return the tokens as a cover spells them."""
        return Tokens.of(vocabulary.readable, _FRAGILE)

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

    def _begin_token(self, context: Context, mass: float, evidence: float) -> "_Parse":
        usable = self._predictor.probabilities(context) * self._tokens.usable
        if not usable.max():
            raise McgError("the cover model has no token that is plain text")
        weights = self._predictor.truncated(usable)
        return _Parse.begin(self._tokens, context, weights, mass, evidence)

    def _byte_masses(self) -> Floats:
        masses = np.zeros(256)
        for parse in self._parses:
            masses += parse.byte_masses
        return masses


def cover_model(model: PriorLike) -> LanguageModel:
    """Load the model that writes a text."""
    loaded = load_prior(model)
    if loaded is None:
        raise McgError("the cover must be a language model, not bytes")
    return loaded


def writable_tokens(vocabulary: Vocabulary) -> np.ndarray:
    """Say of each token whether a cover may hold it: shape (vocabulary,)."""
    return Cover.tokens_of(vocabulary).usable


def trimmed(text: str) -> str:
    """Return a text without white space at its ends, and with plain spaces and line ends inside."""
    return line_feeds(text).strip(_TRIMMED).translate(dict.fromkeys(_OTHER_SPACES, " "))


def line_feeds(text: str) -> str:
    """Return a text whose lines end in line feeds."""
    return text.replace("\r\n", "\n").replace("\r", "\n")


class _Parse:
    """One tokenisation of the text: whole tokens, then `offset` bytes of any of `tokens`.

    With a whole vocabulary there are tens of thousands of candidates, so the loops over them are
    compiled. The order of their operations is part of the covers' format.

    Attributes:
        context: What the model sees after the whole tokens.
        byte_masses: The joint probability of this parse and each next byte. Shape (256,).
    """

    def __init__(
        self, spelling: Tokens, context: Context, offset: int, tokens: _Indices, masses: Floats
    ) -> None:
        self.context = context
        self._spelling, self._offset = spelling, offset
        self._tokens = tokens  # Shape (candidates,).
        self._masses = masses  # Of this parse and each token, jointly. Shape (candidates,).
        self.byte_masses = _byte_masses(spelling.data, spelling.starts, offset, tokens, masses)

    @classmethod
    def begin(
        cls, spelling: Tokens, context: Context, weights: Floats, mass: float, evidence: float
    ) -> "_Parse":
        """Share `mass / evidence` among next tokens, by `weights` of shape (vocabulary,)."""
        return cls(spelling, context, 0, *_shared_out(weights, mass, evidence))

    def after(self, byte: int, evidence: float) -> tuple["_Parse", list[tuple[int, float]]]:
        """Split the tokens that go on with `byte`.

        Returns:
            The parse of those that have more bytes, with its masses divided by `evidence`, and
            each token that ends here, with its mass as it was.
        """
        tokens, masses, ended = _matches(
            *self._spelling[:3], self._offset, self._tokens, self._masses, byte, evidence
        )
        finished = [(self._tokens.item(index), self._masses.item(index)) for index in ended]
        return _Parse(self._spelling, self.context, self._offset + 1, tokens, masses), finished


@kernel
def _byte_masses(
    data: np.ndarray, starts: _Indices, offset: int, tokens: _Indices, masses: Floats
) -> Floats:
    byte_masses, rest = np.zeros(256), data[offset:]
    for index in range(len(tokens)):
        byte_masses[rest[starts[tokens[index]]]] += masses[index]
    return byte_masses


@kernel
def _shared_out(weights: Floats, mass: float, evidence: float) -> tuple[_Indices, Floats]:
    tokens, masses = np.empty(len(weights), np.uint32), np.empty(len(weights))
    count, whole = 0, 0.0
    for token in range(len(weights)):
        if weights[token] != 0.0:
            tokens[count], masses[count] = token, weights[token]
            whole += weights[token]
            count += 1
    masses = masses[:count]
    for index in range(len(masses)):
        masses[index] = masses[index] / whole * mass / evidence
    return tokens[:count], masses


@kernel
def _matches(
    data: np.ndarray,
    starts: _Indices,
    stops: _Indices,
    offset: int,
    tokens: _Indices,
    masses: Floats,
    byte: int,
    evidence: float,
) -> tuple[_Indices, Floats, _Indices]:
    """Return the tokens that go on past `byte`, their masses, and the indices of those that end."""
    indices, found = np.empty(len(tokens), np.uint32), 0
    rest = data[offset:]
    for index in range(len(tokens)):
        indices[np.uint32(found)] = index  # Always, since a branch here would be mispredicted.
        found += rest[starts[tokens[index]]] == byte

    kept_tokens, kept_masses = np.empty(found, np.uint32), np.empty(found)
    kept, ended = 0, 0
    for place in range(found):
        index = indices[place]
        token = tokens[index]
        if starts[token] + offset + 1 == stops[token]:
            indices[ended] = index
            ended += 1
        else:
            kept_tokens[kept], kept_masses[kept] = token, masses[index] / evidence
            kept += 1
    return kept_tokens[:kept], kept_masses[:kept], indices[:ended]
