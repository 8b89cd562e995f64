"""Text that survives edits."""

import itertools
import random
import re
import shutil
import textwrap
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chisquare
from stored import GOLDEN, KEY_FILE
from tokenizers import Tokenizer, models, pre_tokenizers

from mcg import McgError
from mcg._utils.files import data_folder
from mcg.codes.spinal import LabelledCode, LabelledEncoder, MessageBlock, _labelled_decoder
from mcg.priors import LanguageModel
from mcg.priors.models import Vocabulary
from mcg.stego import Key, _robust, hide, reveal
from mcg.stego._robust import Sampler, _folded

KEY = Key.load(KEY_FILE)
MESSAGE = "Gate 12"
TEXT = (GOLDEN / "covers" / "robust-2" / "english.txt").read_text("utf-8")
OLD_TEXT = (GOLDEN / "covers" / "robust" / "english.txt").read_text("utf-8")
PROSE = (Path(__file__).parents[2] / "eval" / "data" / "everyday.txt").read_text("utf-8")


@pytest.fixture(autouse=True)
def seeded_nonces(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)


@pytest.fixture
def narrow_beams(monkeypatch):
    """A search that is meant to fail need not try so hard."""
    monkeypatch.setattr(_labelled_decoder, "_SEARCHES", [(False, 256, 1 / 2), (True, 256, 1 / 2)])


def test_the_golden_text_is_read_and_written_again():
    assert reveal(TEXT, KEY, robust=True) == MESSAGE
    model = LanguageModel(prompt='"Well," she said,')
    assert hide(MESSAGE, KEY, model=model, robust=True, tokens=310) == TEXT


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["robust", "robust-2"])
def test_the_golden_text_of_gpt2_is_read(real_hub, folder):
    text = (GOLDEN / "covers" / folder / "gpt2.txt").read_text("utf-8")
    assert reveal(text, KEY, model="gpt2", robust=True) == MESSAGE.encode()


@pytest.mark.parametrize("message", ["", b"\xff\x00", "é😀"])
def test_a_message_keeps_its_type_in_a_text_of_the_default_length(message):
    text = hide(message, KEY, model=LanguageModel(top_p=0.95), robust=True)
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
    "soft hyphens": lambda text: re.sub(r"(?<=\w\w)(?=\w\w)", "\xad", text),
    "hyphenated": lambda text: re.sub(r"(?<=\w\w)(?=\w\w)", "\xad\r\n  ", text),
    "unseen marks": lambda text: text.replace(" ", "\u200e \u200b").replace("e", "e\u2060\ufe0f"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("text", [TEXT, OLD_TEXT], ids=["format 2", "format 1"])
def test_an_edited_text_is_read(change, text):
    assert CHANGES[change](text) != text
    assert reveal(CHANGES[change](text), KEY, robust=True) == MESSAGE


@pytest.mark.parametrize(("mark", "form"), [("é", "NFD"), ("e\u0301", "NFD"), ("\u200c", "NFC")])
def test_accents_may_be_decomposed_and_a_model_may_write_what_is_unseen(mark, form):
    words = [f"▁{one}{mark}{other}" for one in "bcdfghjklm" for other in "npqrstvwxz"]
    tokenizer = Tokenizer(models.WordLevel(dict(zip(words, itertools.count())), words[0]))
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    encoder = LabelledEncoder(LabelledCode(_robust.secret_of(KEY)), _robust.pack("hi"))
    sampler = Sampler(encoder, Vocabulary(tokenizer, len(words)))
    text = "".join(words[sampler.sample(np.ones(len(words)))] for _ in range(70)).replace("▁", " ")
    assert reveal(unicodedata.normalize(form, text), KEY, model=tokenizer, robust=True) == "hi"


def test_texts_of_one_key_message_and_seed_share_no_passage(monkeypatch):
    """Without a nonce, they would be the same text."""
    monkeypatch.setattr(_robust, "first_block", lambda _: _robust.pack(MESSAGE))
    models = [LanguageModel(prompt="It was late.", seed=0) for _ in range(4)]
    texts = [hide(MESSAGE, KEY, model=each, robust=True, tokens=60).split() for each in models]
    runs = [{tuple(words[start : start + 4]) for start in range(len(words))} for words in texts]
    assert sum(len(one & other) for one, other in itertools.combinations(runs, 2)) <= 2


@pytest.mark.parametrize("text", [TEXT, TEXT.replace(" ", " \u200b")], ids=["plain", "unseen"])
def test_all_formats_and_spellings_stay_within_the_bound(text, monkeypatch):
    """A wrong block is a message only if it deciphers to one of two kinds in four."""
    risks = []
    monkeypatch.setattr(
        _labelled_decoder, "verified_block", lambda _, width, bits: risks.append(2**-bits)
    )
    with pytest.raises(McgError, match="no message found"):
        reveal(text, KEY, robust=True)
    spine, rng = LabelledCode(b"").spine, np.random.default_rng(0)
    kinds = [spine.block(rng.integers(4, size=9, dtype=np.uint8)).kind for _ in range(400)]
    assert chisquare(np.bincount(kinds, minlength=4)).pvalue > 0.01
    assert sum(risks) * len(_robust._KINDS) / 4 * 2**32 == pytest.approx(1)


def test_folding_does_not_depend_on_where_tokens_end():
    data = "“It\u2019s\xa0So,”\n he".encode()
    assert b"".join(_folded(bytes([byte])) for byte in data) == _folded(data) == b'"it\'sso,"he'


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
    """Under one key. A sampler that began each race afresh would fail, which shows the power."""
    # Every token leaves the context "aaaa". Two fold to the same bytes, and one to none.
    tokens = {"aaaa": 0, "AAAA": 1, "baaaa": 2, " ": 3, "caaaa": 4}
    vocabulary = Vocabulary(Tokenizer(models.WordLevel(tokens, " ")), len(tokens))
    steps = np.array([[1, 0, 0, 0, 0], [3, 1, 4, 2, 0], [1, 2, 2, 0, 5], [2, 0, 3, 0, 5]], float)
    code, counts, samples = LabelledCode(b""), Counter(), 1500 if fits else 300
    for _ in range(samples):
        encoder = LabelledEncoder(code, MessageBlock(0, b""))
        sampler, text = Sampler(encoder, vocabulary), []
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
        hide(MESSAGE, KEY, robust=True, tokens=20)


def test_a_second_attempt_is_announced(monkeypatch):
    results = iter([lambda *_: None, *[_robust.first_block] * 2])
    monkeypatch.setattr(_robust, "first_block", lambda *given: next(results)(*given))
    with pytest.warns(UserWarning, match="written again"):
        text = hide("a", KEY, robust=True, tokens=130)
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
    monkeypatch.setattr(_robust, "pack", lambda _: MessageBlock(2, b""))
    text = hide("", KEY, robust=True)
    with pytest.raises(McgError, match="newer format"):
        reveal(text, KEY, robust=True)


def test_the_command_reads_with_a_tokenizer_alone(cli, refused, tmp_path):
    shared = "--key", KEY_FILE, "--robust"
    prompt = "--prompt", "It was late."
    assert cli("stego", "hide", "hi", *shared, *prompt, "--tokens", 140, "-o", "cover.txt")[0] == 0
    assert "tokenizer alone" in refused("stego", "reveal", "cover.txt", *shared, *prompt)
    assert "no prior" in refused("stego", "hide", "hi", *shared, "--prior-prompt", "Dear")
    (tmp_path / "model").mkdir()
    reading = "stego", "reveal", "cover.txt", *shared, "--model"
    assert "no tokenizer.json" in refused(*reading, "model")
    shutil.copy(data_folder("priors") / "english" / "tokenizer.json", tmp_path / "model")
    assert cli(*reading, "model")[:2] == cli(*reading, "model:int8")[:2] == (0, b"hi")
