"""Turning a user's text into a tokenizer and a stream of message-like training tokens."""

import random
import re
from collections.abc import Iterator, Sequence

import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

from mcg._portable import Ints
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, read_text

# The special token that ends a message.
END_MARKER = "<|endoftext|>"
# Its id, since the tokenizer's trainer numbers special tokens first.
END_TOKEN = 0
# Finds the space between two sentences.
_SENTENCE_GAP = re.compile(r"""(?<!\bMr\.)(?<!\bDr\.)(?<!\bMrs\.)(?<=[.!?]) (?=["A-Z])""")
# The chance that a span of training text ends after a sentence.
_END_AT_SENTENCE = 0.4
# The chance that it ends after a line.
_END_AT_LINE = 0.8


def read_passages(files: Sequence[PathLike], encoding: str | None) -> list[str]:
    """Return the lines of all files that are not blank, trimmed."""
    lines = (line.strip() for file in files for line in read_text(file, encoding).split("\n"))
    passages = [line for line in lines if line]
    if not passages:
        raise McgError(f"there is no text to train on in {', '.join(map(str, files))}")
    return passages


def train_tokenizer(passages: list[str], vocabulary: int) -> Tokenizer:
    """Fit a byte-level BPE, which encodes any text without loss."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocabulary,
        special_tokens=[END_MARKER],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(passages, trainer)
    return tokenizer


def training_rows(
    passages: list[str], tokenizer: Tokenizer, length: int, seed: int
) -> Iterator[Ints]:
    """Yield rows of `length` tokens for ever. Each pass cuts and shuffles the spans anew."""
    rng = random.Random(seed)
    row = [END_TOKEN]
    while True:
        spans = list(_cut_into_spans(passages, rng))
        rng.shuffle(spans)
        for span in spans:
            row += [*tokenizer.encode(span).ids, END_TOKEN]
            while len(row) >= length:
                yield np.array(row[:length])
                # A message starts at position 0, so rows do too, unless much would be dropped.
                row = row[length:] if len(row) > length * 3 // 2 else [END_TOKEN]


def _cut_into_spans(passages: list[str], rng: random.Random) -> Iterator[str]:
    """Messages are one or a few sentences, and now and then several lines."""
    span = ""
    for passage in passages:
        *sentences, last = _SENTENCE_GAP.split(passage)
        pieces = [(sentence, " ", _END_AT_SENTENCE) for sentence in sentences]
        for sentence, gap, chance in [*pieces, (last, "\n", _END_AT_LINE)]:
            if rng.random() < chance:
                yield span + sentence
                span = ""
            else:
                span += sentence + gap
    if span:
        yield span.rstrip()
