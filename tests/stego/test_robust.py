"""Text that survives edits."""

import itertools
import random
import re
import shutil
import textwrap
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chisquare
from stored import GOLDEN, KEY_FILE
from tokenizers import Tokenizer, models

from mcg import McgError
from mcg._utils.files import data_folder
from mcg.codes.spinal import LabelledCode, LabelledEncoder, MessageBlock, _labelled_decoder
from mcg.priors import LanguageModel
from mcg.priors.models import Vocabulary
from mcg.stego import Key, hide, reveal
from mcg.stego.robust import _writing
from mcg.stego.robust._format import folded
from mcg.stego.robust._sampler import Sampler

KEY = Key.load(KEY_FILE)
MESSAGE = "Gate 12"
TEXT = (GOLDEN / "covers" / "robust" / "english.txt").read_text("utf-8")
PROSE = (Path(__file__).parents[2] / "eval" / "data" / "everyday.txt").read_text("utf-8")


@pytest.fixture
def narrow_beams(monkeypatch):
    """A search that is meant to fail need not try so hard."""
    monkeypatch.setattr(_labelled_decoder, "_SEARCHES", [(False, 256, 1 / 2), (True, 256, 1 / 2)])


def test_the_golden_text_is_read_and_written_again():
    assert reveal(TEXT, KEY, robust=True) == MESSAGE
    model = LanguageModel(prompt='"Well," she said,', seed=0)
    assert hide(MESSAGE, KEY, model=model, robust=True, tokens=250) == TEXT


@pytest.mark.slow
def test_the_golden_text_of_gpt2_is_read(real_hub):
    text = (GOLDEN / "covers" / "robust" / "gpt2.txt").read_text("utf-8")
    assert reveal(text, KEY, model="gpt2", robust=True) == MESSAGE.encode()


@pytest.mark.parametrize("message", ["", b"\xff\x00", "é😀"])
def test_a_message_keeps_its_type_in_a_text_of_the_default_length(message):
    text = hide(message, KEY, model=LanguageModel(top_p=0.95, seed=1), robust=True)
    assert reveal(text, KEY, robust=True) == message
    assert text.endswith((".", "!", "?", '"'))


def edit_words(text):
    rng, words = random.Random(0), text.split(" ")
    for place in rng.sample(range(len(words)), len(words) // 10):
        words[place] = rng.choice(["", "indeed", f"{words[place]} rather"])
    return " ".join(words)


CHANGES = {
    "rewrapped": lambda text: textwrap.fill(text, 25, subsequent_indent="\t").replace("\n", "\r\n"),
    "curled": lambda text: re.sub(r'\B"\b', "“", text).replace('"', "”").replace("'", "\u2019"),
    "no-break spaces": lambda text: "\ufeff" + text.replace(" ", "\xa0"),
    "excerpt": lambda text: text[len(text) // 5 : -len(text) // 6],
    "surrounded": lambda text: f"{PROSE[:2000]} {text} {PROSE[2000:]}",
    "pasted twice": lambda text: text + text,
    "broken character": lambda text: text[:90] + "\udcff" + text[90:],
    "words": edit_words,
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_edited_text_is_read(change):
    assert CHANGES[change](TEXT) != TEXT
    assert reveal(CHANGES[change](TEXT), KEY, robust=True) == MESSAGE


def test_folding_does_not_depend_on_where_tokens_end():
    data = "“It\u2019s\xa0So,”\n he".encode()
    assert b"".join(folded(bytes([byte])) for byte in data) == folded(data) == b'"it\'sso,"he'


@pytest.mark.parametrize(
    ("text", "key"),
    [(TEXT, Key(bytes(32))), (PROSE, KEY), ("", KEY), (" \n", KEY), ("ha " * 500, KEY)],
    ids=["wrong key", "prose", "empty", "blank", "repeated"],
)
def test_other_text_gives_no_message(text, key, narrow_beams):
    with pytest.raises(McgError, match="no message found"):
        reveal(text, key, robust=True)


@pytest.mark.parametrize(("forgets", "fits"), [(False, True), (True, False)])
def test_whole_texts_follow_the_model_though_their_contexts_repeat(forgets, fits):
    """Over random keys. A sampler that began each race afresh would fail, which shows the power."""
    # Every token leaves the context "aaaa". Two fold to the same bytes, and one to none.
    tokens = {"aaaa": 0, "AAAA": 1, "baaaa": 2, " ": 3, "caaaa": 4}
    vocabulary = Vocabulary(Tokenizer(models.WordLevel(tokens, " ")), len(tokens))
    steps = np.array([[1, 0, 0, 0, 0], [3, 1, 4, 2, 0], [1, 2, 2, 0, 5], [2, 0, 3, 0, 5]], float)
    rng, counts, samples = random.Random(0), Counter(), 1500 if fits else 300
    for _ in range(samples):
        encoder = LabelledEncoder(LabelledCode(rng.randbytes(8)), MessageBlock(0, b""))
        sampler, text = Sampler(encoder, vocabulary, rng.random), []
        for masses in steps:
            text.append(sampler.sample(masses))
            if forgets:
                sampler._races.clear()
        counts[tuple(text)] += 1
    texts = list(itertools.product(*map(np.flatnonzero, steps)))
    expected = np.array([steps[range(4), text].prod() for text in texts])
    assert set(counts) <= set(texts)
    test = chisquare([counts[text] for text in texts], samples * expected / expected.sum())
    assert test.pvalue > 0.01 if fits else test.pvalue < 1e-6


def test_a_text_that_cannot_be_read_is_never_returned(narrow_beams):
    with pytest.raises(McgError, match="20 tokens carried too little for 7 bytes; ask for more"):
        hide(MESSAGE, KEY, model=LanguageModel(seed=0), robust=True, tokens=20)


def test_a_second_attempt_is_announced(monkeypatch):
    results = iter([lambda *_: None, _writing.read_labelled])
    monkeypatch.setattr(_writing, "read_labelled", lambda *given: next(results)(*given))
    with pytest.warns(UserWarning, match="written again"):
        text = hide("a", KEY, model=LanguageModel(seed=0), robust=True, tokens=90)
    assert reveal(text, KEY, robust=True) == "a"


@pytest.mark.slow
def test_a_model_that_loops_is_named():
    with pytest.raises(McgError, match="repeating itself"):
        hide(MESSAGE, KEY, model=LanguageModel(top_k=1), robust=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": None}, "needs a key"),
        ({"message": bytes(65)}, "at most 64 bytes"),
        ({"tokens": 0}, "at least 1"),
        ({"robust": False, "tokens": 100}, "needs --robust"),
        ({"prior": "english"}, "no prior"),
        ({"coupler": "interval"}, "no prior, coupler"),
        ({"model": "bytes"}, "not bytes"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(McgError, match=cause):
        hide(**{"message": MESSAGE, "key": KEY, "robust": True} | options)


def test_a_later_format_is_named(monkeypatch):
    monkeypatch.setattr(_writing, "pack", lambda _: MessageBlock(2, b""))
    text = hide("", KEY, model=LanguageModel(seed=0), robust=True)
    with pytest.raises(McgError, match="newer format"):
        reveal(text, KEY, robust=True)


def test_the_command_reads_with_a_tokenizer_alone(cli, refused, tmp_path, monkeypatch):
    monkeypatch.setattr(LanguageModel, "random", random.Random(0).random)
    shared = "--key", KEY_FILE, "--robust", "--prompt", "It was late."
    assert cli("stego", "hide", "hi", *shared, "--tokens", 100, "-o", "cover.txt")[0] == 0
    (tmp_path / "model").mkdir()
    reading = "stego", "reveal", "cover.txt", *shared, "--model"
    assert "no tokenizer.json" in refused(*reading, "model")
    shutil.copy(data_folder("priors") / "english" / "tokenizer.json", tmp_path / "model")
    assert cli(*reading, "model")[:2] == cli(*reading, "model:int8")[:2] == (0, b"hi")
