"""A cover model that falls into a loop."""

from pathlib import Path

import numpy as np
import pytest

from mcg import McgError
from mcg.priors import LanguageModel
from mcg.stego import Key, hide, reveal
from mcg.stego._repetition import RepetitionDetector, RepetitionError

KEY = Key(bytes(range(32)))
PROSE = (Path(__file__).parents[2] / "eval" / "data" / "everyday.txt").read_bytes()


def noticed_after(text, bits_a_byte=0.0):
    detector = RepetitionDetector()
    for length, byte in enumerate(text, 1):
        try:
            detector.add(bytes([byte]), bits_a_byte)
        except RepetitionError:
            return length
    return None


def test_a_loop_is_noticed_in_its_first_rounds():
    assert noticed_after(b"\n" * 822) == 11 + 2 + 70
    sentence = b"I do not know what it is that you want. "
    assert noticed_after(sentence * 20) == 11 + 2 * len(sentence) + 70


def test_a_loop_need_not_have_a_period():
    lines = np.random.default_rng(0).choice([b"Advertisement\n\n", b"Share this page\n\n"], 100)
    assert noticed_after(b"".join(lines)) < 300


def test_prose_may_quote_itself_and_hold_a_ruled_line():
    assert noticed_after(PROSE[:300] * 2 + b"-" * 80 + PROSE[300:]) is None


def test_repeats_that_carry_information_are_no_loop():
    text = bytes(np.random.default_rng(0).choice(list(b"ab"), 3000, p=[0.9, 0.1]).tolist())
    assert noticed_after(text) is not None
    assert noticed_after(text, bits_a_byte=0.47) is None  # The entropy of those letters.


def test_a_long_text_tolerates_a_longer_loop():
    assert noticed_after(PROSE + b"\n" * 200) is None
    assert noticed_after(PROSE + b"\n" * 300) is not None


@pytest.fixture
def looping(monkeypatch):
    """The bundled model, so cool that it loops in many texts but not in all."""
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)
    return {"model": LanguageModel(temperature=0.13), "coupler": "interval"}


def test_with_a_key_a_text_that_loops_is_begun_again(looping, monkeypatch):
    detectors = []

    def counted():
        detectors.append(RepetitionDetector())
        return detectors[-1]

    monkeypatch.setattr("mcg.stego._exact.RepetitionDetector", counted)
    text = hide("Hi.", KEY, **looping)
    assert len(detectors) > 1
    assert reveal(text, KEY, **looping) == "Hi."


def test_without_a_key_a_loop_is_an_error_that_says_what_to_change():
    with pytest.raises(McgError, match=r"repeating itself.*raise its top-k"):
        hide("Hi.", model=LanguageModel(top_k=1))


def test_an_old_cover_that_holds_a_loop_is_still_read(looping, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(RepetitionDetector, "add", lambda self, data, bits: None)
        text = hide("Hi.", KEY, **looping)
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)
    assert hide("Hi.", KEY, **looping) != text  # With the same nonce, that text is now abandoned.
    assert reveal(text, KEY, **looping) == "Hi."
