"""How often GPT-2's robust text is read, by length and edits, and that other text gives nothing.

Each text has its own prompt, key and message of 8 bytes. `--prose` is any long text by people, in
UTF-8. It gives the words of the edits, the text around a cover, and texts that hold no message.
Nonces are random, so no two runs give the same texts. The results are saved after each text.
"""

import argparse
import random
import re
import statistics
import textwrap
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tokenizers import Tokenizer

from eval.common import SENTENCES, save
from mcg import McgError
from mcg.priors import LanguageModel
from mcg.stego import Key, hide, reveal

MODEL = "gpt2:int8"
MESSAGE_BYTES = 8
LENGTHS = (200, 250)  # In tokens. The shorter texts are the starts of the longest.
EDIT_RATES = (0.0, 0.1, 0.2)  # The share of the words that is edited.
FEWER = 5  # The slower trials are run on one text in so many.


class Sample(NamedTuple):
    """A robust text. `attempts` is 1 if `hide` kept its first text, and more if not."""

    message: bytes
    key: Key
    text: str
    attempts: int


def write(index: int, tokens: int | None) -> Sample:
    """Hide a random message. A refusal gives an empty text, which counts as a failure."""
    rng = random.Random(f"{index} {tokens}")
    message, key = rng.randbytes(MESSAGE_BYTES), Key(rng.randbytes(32))
    prompt = SENTENCES[index % len(SENTENCES)]
    model = LanguageModel(MODEL, prompt=prompt, top_k=50)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = hide(message, key, model=model, robust=True, tokens=tokens)
        except McgError:
            return Sample(message, key, "", 2)
    return Sample(message, key, text, 1 + any("written again" in str(w.message) for w in caught))


def read(text: str, key: Key) -> bytes | str | None:
    """Return the message, or None if there is none."""
    try:
        return reveal(text, key, model=MODEL, robust=True)
    except McgError:
        return None


def edited(text: str, rate: float, rng: random.Random) -> str:
    """Replace, delete or insert so large a share of the words, a third each on average."""
    words = re.findall(r"\s*\S+", text)
    for place in rng.sample(range(len(words)), round(rate * len(words))):
        other = " " + rng.choice(PROSE)
        words[place] = rng.choice([other, "", words[place] + other])
    return "".join(words)


def typeset(text: str, _: random.Random) -> str:
    """Curl the quotes, join the paragraphs, and wrap the lines at 60 characters."""
    text = re.sub(r'(?<!\S)"', "\u201c", text).replace('"', "\u201d").replace("'", "\u2019")
    return textwrap.fill(" ".join(text.split()), 60)


def excerpt(text: str, rng: random.Random) -> str:
    """Cut out a random three quarters of the characters."""
    start = rng.randrange(len(text) // 4 + 1)
    return text[start : start + 3 * len(text) // 4]


def prose(words: int, rng: random.Random) -> str:
    """Return a random passage by people."""
    start = rng.randrange(len(PROSE) - words)
    return " ".join(PROSE[start : start + words])


def surrounded(text: str, rng: random.Random) -> str:
    """Put a text anywhere in 1,000 other words, with no break to mark it."""
    before = rng.randrange(1000)
    return f"{prose(before, rng)} {text} {prose(1000 - before, rng)}"


def start_of(text: str, tokens: int) -> str:
    """Return the first tokens of a saved text."""
    return TOKENIZER.decode(TOKENIZER.encode(text).ids[:tokens])


def trials(index: int) -> Iterator[tuple[str, Sample, str]]:
    """Yield each trial's name, the sample that a reader should find, and the text that it sees."""
    sample, rng = write(index, LENGTHS[-1]), random.Random(index)
    for length in LENGTHS:
        for rate in EDIT_RATES:
            text = edited(start_of(sample.text, length), rate, rng)
            yield f"{length} tokens, {rate:.0%} edited", sample, text
    if index % FEWER == 0:
        for change in (typeset, excerpt, surrounded):
            yield change.__name__, sample, change(sample.text, rng)
        stranger = Sample(b"", Key(rng.randbytes(32)), "", 0)
        yield "another key", stranger, sample.text
        yield "human prose", stranger, prose(200, rng)
        free = write(index, None)
        yield "default length, 10% edited", free, edited(free.text, 0.1, rng)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--samples", type=int, default=100)
options.add_argument("--prose", type=Path, required=True, help="a long text by people")
given = options.parse_args()
PROSE = given.prose.read_text("utf-8").split()
TOKENIZER = Tokenizer.from_pretrained("openai-community/gpt2")

outcomes = defaultdict(list)
for index in range(given.samples):
    for name, sample, text in trials(index):
        start = time.process_time()
        message = read(text, sample.key)
        seconds, is_right = time.process_time() - start, message == sample.message
        is_first, is_wrong = is_right and sample.attempts == 1, message is not None and not is_right
        outcomes[name].append((is_right, is_first, is_wrong, len(TOKENIZER.encode(text)), seconds))
    rows = []
    for name, table in outcomes.items():
        right, first, wrong, tokens, times = zip(*table, strict=True)
        rows.append(
            {
                "trial": name,
                "model": MODEL,
                "texts": len(table),
                "read": sum(right),
                "read_at_first_attempt": sum(first),
                "wrong": sum(wrong),
                "tokens": [min(tokens), max(tokens)],
                "median_cpu_seconds": statistics.median(times),
            }
        )
    save("text/surviving-edits", rows, show=False)
