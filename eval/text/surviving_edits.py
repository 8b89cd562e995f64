"""How often GPT-2's robust text is read, by length and edits, and that other text gives nothing.

Each text has its own prompt, key and message of 8 bytes. `--prose` is any long text by people, in
UTF-8. It gives the words of the edits, the text around a cover, and texts that hold no message.
"""

import argparse
import random
import re
import textwrap
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from tokenizers import Tokenizer

from eval.common import RESULTS, SENTENCES, save
from mcg import McgError
from mcg.priors import LanguageModel
from mcg.stego import Key, hide, reveal

MODEL = "openai-community/gpt2"
MESSAGE_BYTES = 8
LENGTHS = (100, 130, 160, 200)  # In tokens. The shorter texts are the starts of the longest.
EDIT_RATES = (0.0, 0.1, 0.2)  # The share of the words that is edited.
FEWER = 5  # Texts of the default length are slow to write, so there are so many times fewer.
NULLS = 10  # And there are so many times more texts that must give no message.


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
    model = LanguageModel(MODEL, prompt=prompt, top_k=50, seed=rng.getrandbits(32))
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


def measure(
    samples: list[Sample], change: Callable[[str, random.Random], str], **setting: Any
) -> dict[str, Any]:
    """Count the texts that are read after a change, and those of them that were first attempts."""
    rng = random.Random(str(setting))
    found = [(each, read(change(each.text, rng), each.key)) for each in samples]
    right = [each for each, message in found if message == each.message]
    row = setting | {
        "texts": len(samples),
        "read": len(right),
        "read_at_first_attempt": sum(each.attempts == 1 for each in right),
        "wrong": sum(message is not None for _, message in found) - len(right),
    }
    print(row, flush=True)
    return row


def nulls(samples: list[Sample], count: int) -> list[dict[str, Any]]:
    """Count the messages that come from texts that hold none under the reader's key."""
    rng, rows = random.Random("nulls"), []
    plain = LanguageModel(length=150, seed=0)
    sources: dict[str, tuple[float, Callable[[], str]]] = {
        "human prose": (0.5, lambda: prose(rng.randrange(50, 200), rng)),
        "robust text under another key": (0.4, lambda: rng.choice(samples).text),
        "plain samples of the bundled model": (0.1, lambda: plain.decode(plain.sample()[0])),
    }
    for name, (share, draw) in sources.items():
        texts, start = round(share * count), time.process_time()
        wrong = sum(read(draw(), Key(rng.randbytes(32))) is not None for _ in range(texts))
        seconds = (time.process_time() - start) / texts
        rows.append({"null": name, "texts": texts, "wrong": wrong, "cpu_seconds": seconds})
        print(rows[-1], flush=True)
    return rows


def plot(rows: list[dict[str, Any]], name: str) -> None:
    """Draw the share of first attempts that is read, against length, for each rate of edits."""
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for rate in EDIT_RATES:
        line = [row for row in rows if row.get("edits") == rate and row["tokens"] in LENGTHS]
        shares = [100 * row["read_at_first_attempt"] / row["texts"] for row in line]
        axes.plot(LENGTHS, shares, "o-", label=f"{rate:.0%}")
    axes.set(xlabel="Tokens", ylabel="First attempts that are read (%)", ylim=(0, 102))
    axes.set(title=f"{MESSAGE_BYTES} bytes under GPT-2 at top 50", xticks=LENGTHS)
    axes.grid(alpha=0.3)
    axes.legend(title="Words edited")
    figure.savefig(RESULTS / f"{name}.png", dpi=120)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--samples", type=int, default=100)
options.add_argument("--prose", type=Path, required=True, help="a long text by people")
given = options.parse_args()
PROSE = given.prose.read_text("utf-8").split()
TOKENIZER = Tokenizer.from_pretrained(MODEL)

covers = [write(index, LENGTHS[-1]) for index in range(given.samples)]
rows = [
    measure(
        covers,
        lambda text, rng, length=length, rate=rate: edited(start_of(text, length), rate, rng),
        tokens=length,
        edits=rate,
    )
    for length in LENGTHS
    for rate in EDIT_RATES
]
for change in (typeset, excerpt, surrounded):
    rows.append(measure(covers, change, tokens=LENGTHS[-1], changed=change.__name__))
free = [write(index, None) for index in range(given.samples // FEWER)]
lengths = sorted(len(TOKENIZER.encode(each.text)) for each in free)
rows.append(measure(free, lambda text, rng: edited(text, 0.1, rng), tokens=lengths, edits=0.1))
rows += nulls(covers, NULLS * given.samples)
save("text/surviving-edits", rows, show=False)
plot(rows, "text/surviving-edits")
