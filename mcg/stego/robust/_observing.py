"""What a saved text shows of its variates, to a reader who has only the tokenizer.

A token that had the probability p wins with a variate u of density u ** (1 / p - 1) / p. The reader
does not know p, and so takes a mixture over it, by what the token looks like. None of this is a
stored format: worse densities find fewer messages, but never make a wrong one likelier.
"""

import re
from functools import cache

import numpy as np

from mcg._portable import Floats
from mcg.codes.spinal import VARIATE_BINS, LabelledCode, Observations
from mcg.priors.models import Vocabulary
from mcg.stego._white_space import trimmed
from mcg.stego.robust._format import CONTEXT_BYTES, as_words, folded, symbols_of

# The values of p in the mixtures. The first also stands for a token that an edit has spoilt.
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


def observe(text: str, code: LabelledCode, vocabulary: Vocabulary) -> Observations:
    """Return the labels of a text's tokens, each with the density of its variate."""
    pieces = [folded(piece) for piece in vocabulary.split(_unwrapped(text))]
    whole, end = b"".join(pieces), 0
    rows: dict[tuple[bytes, bytes], int] = {}
    for piece in pieces:
        start, end = end, end + len(piece)
        if not piece or start < CONTEXT_BYTES:
            continue
        recent = whole[max(start - _RECENT_BYTES, 0) : start]
        # A label shows its variate only the first time.
        rows.setdefault((recent[-CONTEXT_BYTES:], piece), _class_of(piece, recent))
    contexts = as_words(context for context, _ in rows)
    labels = code.labels(contexts, symbols_of(piece for _, piece in rows))
    return Observations(labels, np.array(list(rows.values()), np.int64), _scores())


def _unwrapped(text: str) -> str:
    """Undo what would change how words are split: curled quotes, wrapping and indentation."""
    text = trimmed(text).translate(_STRAIGHT_QUOTES).encode(errors="replace").decode()
    return _WHITE_SPACE.sub(lambda gap: "\n\n" if gap[0].count("\n") > 1 else " ", text)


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
