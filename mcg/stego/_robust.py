"""Text that carries a short keyed message through edits, and is read without the language model.

It is a broadcast with the model as the policy. A spinal code gives every token a variate, and the
variates choose among the tokens. A variate is found by a label, which hashes the token and the few
bytes before it. So a reader needs only a tokenizer, and an edit spoils just its neighbours. Labels
never depend on token ids, so a word that splits differently in the saved text costs only itself.

The blocks and the labels are a stored format. How a reader scores the variates is not: worse
densities find fewer messages, but never make a wrong one likelier.
"""

import hashlib
import math
import operator
import os
import random
import re
import secrets
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from mcg._portable import Floats, Ints
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import activity
from mcg.codes import Key, Message, Payload, as_key
from mcg.codes.spinal import (
    MAX_LABELLED_BYTES,
    VARIATE_BINS,
    LabelledCode,
    LabelledEncoder,
    MessageBlock,
    Observations,
    Searches,
    Words,
    first_block,
    labelled_searches,
    safety_factor,
)
from mcg.priors import BYTES, LanguageModel, PriorLike
from mcg.priors.models import DEFAULT_MODEL, Vocabulary, load_vocabulary, vocabulary_of
from mcg.stego._channel import cover_model, trimmed, writable_tokens
from mcg.stego._repetition import RepetitionDetector, RepetitionError

# A token's context is so many folded bytes before it. Fewer repeat often, and more meet edits.
_CONTEXT_BYTES = 4
_SYMBOL_BYTES = 7  # What a label takes of a token's hash.
_KINDS = (bytes, str)  # By a block's kind. `read_robust` counts on two being unused.

# Folding works byte by byte, since a token may hold part of a character. In UTF-8, curly quotes are
# E2 80 and one of the four bytes that are mapped here, and a no-break space is C2 A0.
_FOLDED = bytes.maketrans(b"\x98\x99\x9c\x9d", b"''\"\"").lower()
_DROPPED = b" \t\n\v\f\r\xe2\x80\xc2\xa0"

_ATTEMPTS = 4  # A text that loops or cannot be read is written again, so many times in all.
_SAFETY_FACTOR = 2.0  # By default, a text has this many times the evidence that a reader needs.
_SENTENCE_ENDS = (b".", b"!", b"?", b'."', b'!"', b'?"')  # It then stops at one of these.
_MAX_SENTENCE_TOKENS = 60  # Or in the middle of a sentence that has grown this long.
# It stops in any case after so many tokens for each byte of the message and of its check.
_MAX_TOKENS_A_BYTE = 100
_CHECK_BYTES = 4

_UNIFORM_BITS = 52  # Of a variate. With half a step added, they still fit in a float64.
_MIN_PROBABILITY = 2.0**-15  # Rarer groups are sampled plainly, which bounds a race's memory.
_NO_RACE = np.empty(0, np.int64), np.empty(0)

# A token that had the probability p wins with a variate u of density u ** (1 / p - 1) / p. A reader
# does not know p, and so takes a mixture of these values, by what the token looks like. The first
# also stands for a token that an edit has spoilt.
_PROBABILITIES = (1.0, 0.4, 0.1, 0.025, 0.006, 0.001)
# Their weights for each class of token. These were fitted to GPT-2 at top 50, with and without
# edits, and then given a little weight at 0.001 for models that are cut less.
_WEIGHTS = (
    (0.30, 0.42, 0.16, 0.07, 0.04, 0.01),  # Punctuation and numbers.
    (0.24, 0.30, 0.25, 0.13, 0.07, 0.01),  # Short words, and those that have just occurred.
    (0.20, 0.14, 0.22, 0.24, 0.18, 0.02),  # Other words, which are the least predictable.
)
_SHORT_WORD_BYTES = 3  # The longest word that counts as short.
_RECENT_BYTES = 512  # A word has just occurred if it is among so many folded bytes.

_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201a\u201c\u201d\u201e", "'''\"\"\"")
_WHITE_SPACE = re.compile(r"\s+")
# These show nothing, though they are not of Unicode's category of format characters: the grapheme
# joiner and the variation selectors. A soft hyphen takes with it the line break that it allowed.
_UNSEEN = re.compile("[\u034f\ufe00-\ufe0f]|\xad\r?\n[ \t]*")


def write_robust(
    message: Message,
    key: Key | PathLike | None,
    model: PriorLike,
    tokens: int | None,
    progress: bool,
) -> str:
    """Return a text from which the message was read, of `tokens` tokens or else of plenty."""
    if tokens is not None and operator.index(tokens) < 1:
        raise McgError(f"tokens must be at least 1, not {tokens}")
    block, code = pack(message), LabelledCode(secret_of(key))
    writer = cover_model(model)
    vocabulary = writer.predictor.vocabulary
    limit = tokens or _MAX_TOKENS_A_BYTE * (len(block.data) + _CHECK_BYTES)
    faults: list[str] = []
    for _ in range(_ATTEMPTS):
        encoder = LabelledEncoder(code, block)
        pieces = islice(_pieces(writer, encoder), limit)
        try:
            with tqdm(pieces, "Hiding", tokens, False, unit=" tokens", disable=not progress) as bar:
                data = b"".join(bar) if tokens else _until_plenty(bar, encoder, vocabulary)
        except RepetitionError as error:
            faults.append(str(error))
            continue
        text = data.decode()
        if first_block(_readings(text, code, vocabulary)) == block:
            if faults:
                warnings.warn(
                    f"the text was written again, and can be read; in an earlier one, {faults[-1]}",
                    stacklevel=3,
                )
            return text
        faults.append(
            f"{limit:,} tokens carried too little for {encoder.size} bytes; "
            f"{'ask for more tokens, or ' if tokens else ''}raise the cover model's top-k, top-p "
            "or temperature"
        )
    raise McgError(f"none of {_ATTEMPTS} texts could be used: {max(faults, key=faults.count)}")


def read_robust(text: str, key: Key | PathLike | None, model: Any) -> Message:
    """Return the verified message in a text. `model` may also be a tokenizer.

    The risks of all readings add up to twice 2**-32 at most. But a wrong block deciphers to a
    random kind, and only half of the kinds are messages. So a wrong message has a chance of 2**-32.
    """
    from mcg._legacy.robust_text import Format1Code, Format1Segment

    secret, vocabulary = secret_of(key), _vocabulary(model)
    code, old_code = LabelledCode(secret), Format1Code(secret)
    with activity("Searching the text"):
        # Format 1 was read back as it was written, at the whole risk, and may need all of that.
        risks = {_unwrapped(_visible(text)): 1 / 8} | {_unwrapped(text): 1.0}
        older = (
            labelled_searches(
                old_code, _observe(spelling, old_code, vocabulary), risk, Format1Segment
            )
            for spelling, risk in risks.items()
        )
        block = first_block([*_readings(text, code, vocabulary), *older])
    if block is None:
        raise McgError(
            "no message found: the text holds none that was hidden with --robust, too little of it "
            "is left unedited, or the key or the model's tokenizer differs from the sender's"
        )
    return _unpack(block)


def secret_of(key: Key | PathLike | None) -> bytes:
    """Return the code's secret under a key or its file."""
    if key is None:
        raise McgError("robust text needs a key; make one with `mcg stego keygen`")
    return as_key(key).derive(b"robust text")


def pack(message: Message) -> MessageBlock:
    """Return a message's block. It is not compressed, as that would take a model to undo."""
    data, is_text = Payload.of(message)
    if len(data) > MAX_LABELLED_BYTES:
        raise McgError(
            f"robust text holds at most {MAX_LABELLED_BYTES} bytes, and this message has "
            f"{len(data):,}; shorten it, or hide it without --robust"
        )
    return MessageBlock(_KINDS.index(str if is_text else bytes), data)


def _unpack(block: MessageBlock) -> Message:
    """Undo `pack`."""
    if block.kind >= len(_KINDS):
        raise McgError("the text is of a newer format; upgrade markov-coding-games")
    return Payload(block.data, _KINDS[block.kind] is str).message()


class _Groups(NamedTuple):
    """Tokens that fold to the same bytes race as one group, as a reader cannot tell them apart."""

    pieces: list[bytes]  # Each token's folded bytes.
    of_tokens: Ints  # Shape (vocabulary,). Group 0 folds to nothing.
    symbols: Words  # Shape (groups,).


class Sampler:
    """Chooses the tokens of one text, so that they show its variates and still follow the model.

    This is the Gumbel-max watermark of Aaronson (2022), seen as a race. Each candidate has a
    uniform variate u, and so an exponential distance -log(u), which it runs at the speed of its
    probability. The first to arrive is an exact sample. The slower it was, the nearer u is to one.

    When a context comes again, the same distances would favour the same token. So the race goes on
    from where it stopped. An exponential has no memory, so what the losers have left is as good as
    new, and the winner is given a private distance. The whole text thus follows the model exactly.
    """

    def __init__(self, encoder: LabelledEncoder, vocabulary: Vocabulary) -> None:
        self._encoder = encoder
        # For the choices that carry nothing. A user's seed would make texts alike in those.
        self._random = random.Random(secrets.token_bytes(32)).random
        self._groups = _groups_of(vocabulary)
        self._context = b""
        # By context: the groups that have raced there, and the distance that each has left.
        self._races: dict[bytes, tuple[Ints, Floats]] = {}

    def sample(self, masses: Floats) -> int:
        """Write a token, whose distribution is proportional to `masses`, shape (vocabulary,)."""
        tokens = np.flatnonzero(masses > 0)
        groups, masses = self._groups.of_tokens[tokens], masses[tokens]
        speeds = np.bincount(groups, masses) / masses.sum()
        speeds[0] = 0.0  # A reader does not see white space.
        is_racing = speeds >= _MIN_PROBABILITY
        # A plain sample decides whether there is a race, so that those outside it keep their odds.
        chosen = self._draw(masses)
        if is_racing[groups[chosen]] and len(self._context) == _CONTEXT_BYTES:
            runners = np.flatnonzero(is_racing)
            chosen = self._draw(masses * (groups == self._race(runners, speeds[runners])))
        token = int(tokens[chosen])
        self._context = (self._context + self._groups.pieces[token])[-_CONTEXT_BYTES:]
        return token

    def _race(self, runners: Ints, speeds: Floats) -> int:
        """Return the group that arrives first, and note how far the others still have to go."""
        earlier, left = self._races.get(self._context, _NO_RACE)
        everyone = np.union1d(earlier, runners)
        distances = self._distances(everyone)
        distances[np.searchsorted(everyone, earlier)] = left
        running = np.searchsorted(everyone, runners)
        times = distances[running] / speeds
        winner = times.argmin()
        distances[running] = (times - times[winner]) * speeds
        distances[running[winner]] = -math.log1p(-self._random())
        self._races[self._context] = everyone, distances
        return int(runners[winner])

    def _distances(self, groups: Ints) -> Floats:
        contexts = _as_words([self._context]).repeat(len(groups))
        labels = self._encoder.code.labels(contexts, self._groups.symbols[groups])
        steps = self._encoder.variates(labels) >> np.uint64(64 - _UNIFORM_BITS)
        return -np.log((steps + 0.5) * 2.0**-_UNIFORM_BITS)

    def _draw(self, masses: Floats) -> int:
        """Sample an index plainly. One of no mass is never drawn."""
        sums = np.cumsum(masses)
        return int(np.searchsorted(sums / sums[-1], self._random(), side="right"))


@lru_cache(maxsize=2)
def _groups_of(vocabulary: Vocabulary) -> _Groups:
    pieces = list(map(_folded, vocabulary.readable))
    numbers = {piece: group for group, piece in enumerate(dict.fromkeys([b"", *pieces]))}
    return _Groups(pieces, np.array([numbers[piece] for piece in pieces]), _symbols_of(numbers))


def _pieces(model: LanguageModel, encoder: LabelledEncoder) -> Iterator[bytes]:
    """Yield the bytes of one token after another, for ever or until the model loops."""
    predictor = model.predictor.fork()
    vocabulary, context = predictor.vocabulary, predictor.start
    writable = writable_tokens(vocabulary)
    sampler, detector = Sampler(encoder, vocabulary), RepetitionDetector()
    while True:
        masses = predictor.probabilities(context) * writable
        if not masses.any():
            raise McgError("the cover model has no token that is plain text")
        token = sampler.sample(predictor.truncated(masses))
        detector.add(vocabulary.readable[token])
        yield vocabulary.readable[token]
        context = predictor.extend(context, token)


def _until_plenty(
    pieces: Iterable[bytes], encoder: LabelledEncoder, vocabulary: Vocabulary
) -> bytes:
    """Join pieces up to the first end of a sentence at which the text has evidence to spare."""
    data, sentence_tokens = b"", 0
    for piece in pieces:
        data += piece
        sentence_tokens += 1
        if data.rstrip().endswith(_SENTENCE_ENDS) or sentence_tokens >= _MAX_SENTENCE_TOKENS:
            sentence_tokens = 0
            seen = _observe(_unwrapped(_visible(data.decode())), encoder.code, vocabulary)
            if safety_factor(encoder, seen) >= _SAFETY_FACTOR:
                break
    return data


def _readings(text: str, code: LabelledCode, vocabulary: Vocabulary) -> list[Searches]:
    """Return the searches of a text as it looks, and as it is: a model may write what is unseen."""
    visible, written = _unwrapped(_visible(text)), _unwrapped(text)
    risks = {written: 1.0} if visible == written else {visible: 3 / 4, written: 1 / 8}
    return [
        labelled_searches(code, _observe(spelling, code, vocabulary), risk)
        for spelling, risk in risks.items()
    ]


def _visible(text: str) -> str:
    """Drop the characters that show nothing, such as soft hyphens, and compose the accents."""
    formatting = {ord(each): None for each in set(text) if unicodedata.category(each) == "Cf"}
    return unicodedata.normalize("NFC", _UNSEEN.sub("", text).translate(formatting))


def _unwrapped(text: str) -> str:
    """Undo what would change how words are split: curled quotes, wrapping and indentation."""
    text = trimmed(text).translate(_STRAIGHT_QUOTES).encode(errors="replace").decode()
    return _WHITE_SPACE.sub(lambda gap: "\n\n" if gap[0].count("\n") > 1 else " ", text)


def _observe(text: str, code: LabelledCode, vocabulary: Vocabulary) -> Observations:
    """Return the labels of an unwrapped text's tokens, each with the density of its variate."""
    pieces = [_folded(piece) for piece in vocabulary.split(text)]
    whole, end = b"".join(pieces), 0
    rows: dict[tuple[bytes, bytes], int] = {}
    for piece in pieces:
        start, end = end, end + len(piece)
        if not piece or start < _CONTEXT_BYTES:
            continue
        recent = whole[max(start - _RECENT_BYTES, 0) : start]
        # A label shows its variate only the first time.
        rows.setdefault((recent[-_CONTEXT_BYTES:], piece), _class_of(piece, recent))
    contexts = _as_words(context for context, _ in rows)
    labels = code.labels(contexts, _symbols_of(piece for _, piece in rows))
    return Observations(labels, np.array(list(rows.values()), np.int64), _scores())


def _class_of(piece: bytes, recent: bytes) -> int:
    """Return a token's row in `_WEIGHTS`."""
    if piece.isascii() and not piece[:1].isalpha():
        return 0
    return 1 if len(piece) <= _SHORT_WORD_BYTES or piece in recent else 2


@cache
def _scores() -> Floats:
    """Return the log2 densities, shape (classes, VARIATE_BINS). Each has a mean of exactly one."""
    edges = np.linspace(0, 1, VARIATE_BINS + 1)
    masses = np.array(_WEIGHTS) @ np.diff(edges ** (1 / np.array(_PROBABILITIES)[:, None]))
    return np.log2(masses / masses.mean(axis=1, keepdims=True))


def _vocabulary(model: Any) -> Vocabulary:
    if isinstance(model, LanguageModel):
        return model.predictor.vocabulary
    if not isinstance(model, str | os.PathLike | None):
        return vocabulary_of(model)
    if model == BYTES:
        raise McgError("the cover must be a language model, not bytes")
    return load_vocabulary(DEFAULT_MODEL if model is None else os.fspath(model))


def _folded(data: bytes) -> bytes:
    """Return UTF-8 without what editors change: white space, ASCII's case and curled quotes."""
    return data.translate(_FOLDED, _DROPPED)


def _symbols_of(pieces: Iterable[bytes]) -> Words:
    """Return the hash of each token's folded bytes."""
    digests = (hashlib.blake2b(piece, digest_size=_SYMBOL_BYTES).digest() for piece in pieces)
    return _as_words(digests)


def _as_words(strings: Iterable[bytes]) -> Words:
    """Read each string of at most 8 bytes as a little-endian number."""
    return np.array([int.from_bytes(string, "little") for string in strings], np.uint64)
