"""Encoding any message under a language model: as tokens, or as bytes if that is shorter.

The first symbol is the kind. Then come the raw code's symbols, or tokens, `end` and the check.
A token outside the top k is `escape`, its group of neighbouring ids, and its index in the group.
So any text can be sent, and yet no step has to couple a distribution over the whole vocabulary.
"""

import math
import sys
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcg._portable import Floats, Ints, inline_kernel, log2, normalised, total
from mcg.codes._byte_codes import RawCode, UniformSource
from mcg.codes._code import CHECK_BYTES, MAX_CANDIDATES, Code, Message, Payload
from mcg.coupling import Belief, CouplerConfig, MessageSpace, Source
from mcg.priors import LanguageModel, PriorLike, load_prior
from mcg.priors.models import Context, Predictor, SnappedRow, softmax

_STR = 0  # The kind of a `str` that is sent as tokens.
_BYTES = 1  # The kind of `bytes` that are sent as tokens.
_RAW = 2  # The kind of either, sent by the raw code.
_KINDS = np.array([7 / 8, 1 / 16, 1 / 16])  # The prior over those three.
_BYTE = np.full(256, 1 / 256)  # The prior over one byte of the check.
# People type what the model finds unlikely. These floors bound the price.
_END_FLOOR = 2.0**-9  # The mass that is added to the end marker.
_ESCAPE_FLOOR = 2.0**-8  # The mass that is spread over the vocabulary, for escaped tokens.
_MAX_EXCESS_BITS = 4096  # This far behind plain bytes, the rest of a message is not scored.


class TextCode(Code):
    """Sends each message by whichever kind costs fewer bits."""

    def __init__(self, predictor: Predictor, raw: RawCode) -> None:
        self.raw = raw
        self.predictor = predictor
        self.end = predictor.size  # The two extra symbols follow the vocabulary's.
        self.escape = predictor.size + 1
        self.group_size = math.isqrt(predictor.size - 1) + 1
        self._without_bytes = np.flatnonzero([not piece for piece in predictor.vocabulary.pieces])
        self._scored = ScoredMessage(predictor)  # The last message that was encoded.

    def space(self) -> MessageSpace:
        branching = max(self.predictor.branching + 2, self.group_size, len(_BYTE))
        return MessageSpace(_Kind(self, []), branching, max_candidates=MAX_CANDIDATES)

    def encode(self, payload: Payload) -> list[int]:
        raw = self.raw.encode(payload)
        kind = _STR if payload.is_text else _BYTES
        budget = 8 * (len(raw) - CHECK_BYTES) + log2(_KINDS[kind] / _KINDS[_RAW])
        tokens = self.predictor.vocabulary.encode(payload.data)
        symbols = None if tokens is None else self._encode_within(tokens, budget)
        return [_RAW, *raw] if symbols is None else [kind, *symbols, *payload.check()]

    def decode(self, symbols: Sequence[int]) -> tuple[Payload, bool]:
        kind = symbols[0] if symbols else _STR
        if kind == _RAW:
            return self.raw.decode(symbols[1:])
        tokens, check = self.parse(symbols[1:])
        payload = Payload(self.predictor.vocabulary.decode(tokens), kind == _STR)
        return payload, bytes(check) == payload.check()

    def split(self, context: Context) -> tuple[Floats, Floats]:
        """Split the model's distribution of the next token by the top k and top p.

        Returns:
            The next symbol's masses, of shape (vocabulary + 2,), and those of the tokens that
            follow an escape, of shape (vocabulary,). Neither is normalised.
        """
        masses = softmax(self._scored.snapped(context))
        ending = total(masses[self.predictor.checkpoint.ends])
        masses[self._without_bytes] = 0.0
        likely = self.predictor.truncated(masses)
        escaping = _keep_escaped(masses, likely, self._without_bytes)
        return np.append(likely, (ending + _END_FLOOR, escaping)), masses

    def _encode_within(self, tokens: list[int], budget: float) -> list[int] | None:
        """Return the symbols of the tokens and the end, unless they cost over `budget` bits."""
        symbols: list[int] = []
        context = self.predictor.start.expecting(tokens)
        bits, plain_bits = 0.0, 0
        scored = ScoredMessage(self.predictor)
        for token in [*tokens, self.end]:
            direct, escaped = self.split(context)
            scored.keep(context, token, direct[: self.end])
            symbols += [token] if direct[token] else [self.escape, *divmod(token, self.group_size)]
            bits -= log2((direct[token] or escaped[token]) / total(direct))
            if bits > min(budget, plain_bits + _MAX_EXCESS_BITS):
                return None
            if token != self.end:
                plain_bits += 8 * len(self.predictor.vocabulary.pieces[token])
                context = self.predictor.extend(context, token)
        self._scored = scored
        return symbols

    def parse(self, symbols: Sequence[int]) -> tuple[list[int], list[int]]:
        """Return the tokens, and whatever follows the end."""
        tokens = []
        rest = iter(symbols)
        for symbol in rest:
            if symbol == self.end:
                break
            if symbol == self.escape:
                group, member = next(rest, None), next(rest, None)
                if group is None or member is None:
                    break
                symbol = group * self.group_size + member
            tokens.append(symbol)
        return tokens, list(rest)


@inline_kernel
def _keep_escaped(masses: Floats, likely: Floats, without_bytes: Ints) -> float:
    """Leave only the masses of tokens that need an escape, with their floor. Return their total."""
    floor = _ESCAPE_FLOOR / len(masses)
    for token in range(len(masses)):
        masses[token] = masses[token] + floor if likely[token] == 0.0 else 0.0
    for token in without_bytes:
        masses[token] = 0.0
    return total(masses)


def code_for(
    model: LanguageModel | None,
    config: CouplerConfig,
    block_bits: int = 8,
    *,
    version: int = 2,
    scrambles: bool = True,
) -> Code:
    """Choose a format's code for a prior. FIMEC cannot hold a language model, so it sends bytes.

    Uniform bytes are never compressed, since they promise 8 bits a byte whatever the message.
    Format 1 compresses nothing. `scrambles` says whether the raw code uses the shared seed.
    """
    seed, compresses = config.seed if scrambles else None, version >= 2 and model is not None
    if model is None or config.is_factored:
        return RawCode(seed, block_bits, compresses=compresses)
    return TextCode(model.predictor, RawCode(seed, compresses=compresses))


@dataclass(frozen=True, slots=True)
class _Kind(Source):
    """The root of the prior's tree."""

    code: TextCode
    expected: list[int]  # The tokens that will be asked about, so that the model can batch them.

    def probabilities(self) -> Floats:
        return _KINDS

    def expecting(self, symbols: Sequence[int]) -> Source:
        has_tokens = len(symbols) and symbols[0] != _RAW
        return _Kind(self.code, self.code.parse(symbols[1:])[0] if has_tokens else [])

    def after(self, symbol: int) -> Source:
        if symbol == _RAW:
            return self.code.raw.space().source
        return _Token(self.code, self.code.predictor.start.expecting(self.expected))


@dataclass(frozen=True, slots=True)
class _Token(Source):
    """A node at which a token, an escape or the end comes next."""

    code: TextCode
    context: Context

    def probabilities(self) -> Floats:
        return normalised(self.masses()[0])

    def masses(self) -> tuple[Floats, Floats]:
        return self.code.split(self.context)

    def after(self, symbol: int) -> Source:
        if symbol == self.code.end:
            return UniformSource(_BYTE, CHECK_BYTES)
        if symbol == self.code.escape:
            return _Escape(self, None)
        return _Token(self.code, self.code.predictor.extend(self.context, symbol))


@dataclass(frozen=True, slots=True)
class _Escape(Source):
    """A node after an escape. Its group comes next or, once that is known, the index in it."""

    origin: _Token
    group: int | None

    def probabilities(self) -> Floats:
        escaped, size = self.origin.masses()[1], self.origin.code.group_size
        if self.group is None:
            starts = range(0, len(escaped), size)
            return normalised(np.array([total(escaped[start : start + size]) for start in starts]))
        return normalised(escaped[self.group * size : (self.group + 1) * size])

    def after(self, symbol: int) -> Source:
        if self.group is None:
            return _Escape(self.origin, symbol)
        return self.origin.after(self.group * self.origin.code.group_size + symbol)


# The predictions along a message may take this much memory. Any later ones are computed again.
_KEPT_BYTES = 2**28
# A rival has at least this probability. There are then about as many rivals as passes.
_MIN_RIVAL_PROBABILITY = 0.15


class ScoredMessage:
    """The model's predictions along a sender's message, so that each is computed once.

    A sender scores its message to choose the symbols, and its coupler then asks for the same
    predictions. ARIMEC on the prior's own tree also follows the receiver into wrong branches, one
    forward pass each. Such a pass waits for memory, so a second text in it is almost free. That
    place goes to the next *rival*: a likely token that the message does not have.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._rows: dict[tuple[int, ...], SnappedRow] = {}  # By the tokens of their contexts.
        self._rivals: deque[tuple[int, Context]] = deque()  # Each one's position, and what follows.
        self._room = _KEPT_BYTES

    def keep(self, context: Context, token: int, masses: Floats) -> None:
        """Note the message's next token, and the masses of the likely ones, shape (vocabulary,)."""
        row = self._predictor.snapped(context)
        self._room -= row.nbytes + sys.getsizeof(context.tokens)
        if self._room < 0:
            return
        self._rows[context.tokens] = row
        for rival in (masses >= _MIN_RIVAL_PROBABILITY).nonzero()[0].tolist():
            if rival != token:
                self._rivals.append((context.position, self._predictor.extend(context, rival)))

    def snapped(self, context: Context) -> SnappedRow:
        """Return the prediction at any context, on the message's path or off it."""
        rivals = self._rivals
        if context.tokens in self._rows:
            while rivals and rivals[0][0] < context.position:  # The coupler has passed those.
                rivals.popleft()
            return self._rows[context.tokens]
        while rivals and not self._predictor.has_cached(context):
            _, rival = rivals.popleft()
            if rival.tokens != context.tokens and not self._predictor.has_cached(rival):
                self._predictor.prefetch(context, rival)
        return self._predictor.snapped(context)


def message_bits(message: Message, prior: PriorLike = None) -> float:
    """Return the bits that a message takes under a prior, with its kind, end and 40-bit check."""
    code = code_for(load_prior(prior), CouplerConfig("interval"))
    symbols = code.encode(Payload.of(message))
    return -Belief([], code.space().source).log_probability(symbols) / math.log(2)
