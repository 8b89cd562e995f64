"""Covers that defer forward passes, under a random model with GPT-2's vocabulary."""

from functools import partial

import numpy as np
import pytest

from mcg import McgError
from mcg.priors import LanguageModel
from mcg.priors.models import Predictor
from mcg.stego import OTHER, Cover, Key, hide, reveal

KEY = Key(bytes(range(32)))


@pytest.fixture
def model(gpt2, monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)
    return LanguageModel(gpt2, top_k=None)


@pytest.fixture
def passes(monkeypatch):
    """The context of each forward pass."""
    contexts, probabilities = [], Predictor.probabilities

    def counted(predictor, context):
        contexts.append(context)
        return probabilities(predictor, context)

    monkeypatch.setattr(Predictor, "probabilities", counted)
    return contexts


@pytest.mark.parametrize("coupler", ["arimec", "fimec", "interval"])
def test_messages_come_back(model, coupler):
    text = hide("Hi.", KEY, model=model, coupler=coupler)
    assert reveal(text, KEY, model=model, coupler=coupler) == "Hi."


def test_an_edit_is_noticed(model):
    text = hide("", KEY, model=model, coupler="interval")
    with pytest.raises(McgError, match="end of the text was edited"):
        reveal(text[:-1], KEY, model=model, coupler="interval")


def test_a_cover_of_format_2_is_still_read(model, monkeypatch):
    monkeypatch.setattr("mcg.stego._exact.Cover", partial(Cover, may_defer=False))
    text = hide("Hi.", KEY, model=model, coupler="interval")
    assert reveal(text, KEY, model=model, coupler="interval") == "Hi."


def test_deferring_moves_only_the_mass_of_a_finished_token_before_an_offered_byte(model):
    ours, exact = Cover(model), Cover(model, may_defer=False)
    for cover in ours, exact:
        cover.append(ord("t"))
    first = model.conditional([])
    pieces = model.predictor.vocabulary.pieces
    longer = np.zeros(256)
    for piece, mass in zip(pieces, first, strict=True):
        if piece[:2] == b" t" and len(piece) > 2:
            longer[piece[2]] += mass
    ending = first[pieces.index(b" t")]
    offered = (longer > 3 * ending) & [0x20 < byte < 0x7F for byte in range(256)]
    assert 0 < offered.sum() < np.count_nonzero(longer)

    expected = longer * offered / (longer.sum() + ending)  # Without the rare parse " " + "t".
    assert ours.probabilities()[:OTHER] == pytest.approx(expected, 1e-4)
    ours.append(OTHER)
    others = exact.probabilities() * ~offered
    assert ours.probabilities() == pytest.approx(others / others.sum())
    assert ours.text == b" t"


def test_the_bytes_within_a_word_need_no_forward_pass(model, passes):
    counts = []
    for may_defer in False, True:
        cover = Cover(model, may_defer=may_defer)
        passes.clear()
        for byte in b"inter":
            assert cover.symbol_for(byte) == byte
            cover.append(byte)
            cover.probabilities()
        counts.append(len(passes))
    assert counts[0] == 5
    assert counts[1] <= 1


def test_only_a_large_vocabulary_that_is_not_truncated_defers(gpt2):
    assert Cover(LanguageModel(gpt2, top_k=None)).defers
    assert not Cover(LanguageModel(gpt2, top_k=50257)).defers
    assert not Cover(LanguageModel(gpt2, top_p=0.95)).defers
    assert not Cover(LanguageModel(top_k=None)).defers
