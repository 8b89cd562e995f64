"""A key together with a prior: the message is compressed, and then encrypted."""

from pathlib import Path

import numpy as np
import pytest
from stored import GOLDEN, KEY_FILE

from mcg import McgError
from mcg.codes import Payload, arithmetic_decode, arithmetic_encode, message_bits
from mcg.priors import LanguageModel
from mcg.stego import Key, hide, reveal

COVER = GOLDEN / "covers" / "compressed" / "cover.txt"
KEY = Key.load(KEY_FILE)
MESSAGE = "I will be at the station at noon, and I hope that you will come with your sister."


@pytest.fixture(autouse=True)
def seeded_nonces(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)


@pytest.mark.parametrize("coupler", ["arimec", "fimec", "interval"])
def test_a_compressed_message_comes_back(coupler):
    options = {"prior": "english", "coupler": coupler}
    assert reveal(hide(MESSAGE, KEY, **options), KEY, **options) == MESSAGE


@pytest.mark.parametrize("message", [MESSAGE.encode(), bytes(500), "", "é😀" * 9])
def test_any_message_keeps_its_type(message):
    options = {"prior": "english", "coupler": "interval"}
    assert reveal(hide(message, KEY, **options), KEY, **options) == message


def test_the_compressed_size_is_the_messages_information():
    prior, payload = LanguageModel(), Payload.of(MESSAGE)
    data = arithmetic_encode(payload, prior, 99, with_check=True)
    assert 0 <= 8 * len(data) - message_bits(MESSAGE) < 10
    assert arithmetic_decode(data, prior) == (payload, True)
    assert not arithmetic_decode(data[:-1], prior)[1]


@pytest.mark.parametrize(("message", "prior"), [(b"\xf3\x01\x9c", "english"), (MESSAGE, "bytes")])
def test_a_message_that_would_grow_is_not_compressed(message, prior):
    assert (
        reveal(hide(message, KEY, prior=prior, coupler="interval"), KEY, coupler="interval")
        == message
    )


def test_the_golden_cover_needs_its_prior(cli, refused):
    reading = "stego", "reveal", COVER, "--key", KEY_FILE
    assert cli(*reading, "--prior", "english")[1] == MESSAGE.encode()
    assert "compressed under a prior; pass" in refused(*reading)
    assert "compressed under a prior; pass" in refused(*reading, "--prior", "bytes")
    assert "the prior, its prompt" in refused(*reading, "--prior-prompt", "Dear Sir,")


def test_a_priors_prompt_alone_compresses_nothing_but_opens_an_old_cover(cli, refused):
    options = "--key", KEY_FILE, "--prior-prompt", "Dear Sir,", "--coupler", "interval"
    assert "add --prior" in refused("stego", "hide", MESSAGE, *options)
    text = hide(MESSAGE, KEY, prior=LanguageModel(prompt="Dear Sir,"), coupler="interval")
    Path("cover.txt").write_text(text, "utf-8")
    assert cli("stego", "reveal", "cover.txt", *options)[1] == MESSAGE.encode()


@pytest.mark.parametrize("settings", [{"top_k": 49}, {"temperature": 0.999}, {"top_p": 0.95}])
def test_a_slightly_different_prior_gives_no_message(settings):
    text = COVER.read_text("utf-8")
    with pytest.raises(McgError, match="the key is right, but the prior"):
        reveal(text, KEY, prior=LanguageModel(**settings))
