"""Cover texts of formats 1 and 2, which every release must read."""

import pytest
from stored import GOLDEN, KEY_FILE

import mcg
from mcg.priors import LanguageModel
from mcg.stego import reveal

FORMAT_1, FORMAT_2 = (GOLDEN / "covers" / f"format-{n}" for n in (1, 2))
NAMES = sorted(path.name for path in FORMAT_1.glob("*.*.txt"))
MESSAGE = "Meet me at noon, Zoë: 7 o'clock."
MESSAGES = {"keyed": MESSAGE, "text": MESSAGE, "deflate": '{"x": [1, 2, 3]}' * 9}


@pytest.mark.parametrize("name", NAMES)
def test_format_1(name):
    mode, coupler, _ = name.split(".")
    key = KEY_FILE if mode == "keyed" else None
    assert reveal((FORMAT_1 / name).read_text("utf-8"), key, coupler=coupler) == MESSAGE


def test_none_has_gone_missing():
    assert len(NAMES) == 8


def test_cover_after_a_prompt():
    model = mcg.priors.LanguageModel(prompt="It was a quiet evening.")
    text = (FORMAT_1 / "prompted.txt").read_text("utf-8")
    for pasted in (text, text.strip()):
        assert reveal(pasted, KEY_FILE, model=model, coupler="interval") == MESSAGE


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
@pytest.mark.parametrize("mode", MESSAGES)
def test_format_2(mode, coupler):
    text = (FORMAT_2 / f"{mode}.{coupler}.txt").read_text("utf-8")
    key, model = KEY_FILE if mode == "keyed" else None, LanguageModel(prompt="It was late.")
    assert reveal(text, key, model=model, coupler=coupler) == MESSAGES[mode]
