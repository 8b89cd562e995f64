import numpy as np
import pytest
from own_coupler import OneByOne
from PIL import Image

from mcg import McgError
from mcg.codes import message_bits
from mcg.eval import (
    cover_departures,
    cover_efficiency,
    cover_trials,
    plot_curves,
    search_effort,
    stego_trials,
)
from mcg.priors import Factored, LanguageModel, UniformBytes
from mcg.stego import reveal


def coins(count):
    return Factored([[0.5, 0.5]] * count)


@pytest.mark.parametrize("coupler", ["arimec", "fimec", OneByOne()])
def test_fair_coins_by_hand(coupler):
    """Four coins fit in six exactly. Of six coins in four, two are left to a guess."""
    roomy = stego_trials(coins(4), coins(6), coupler, samples=20)
    assert (roomy["joint_bits"], roomy["error_rate"]) == (pytest.approx(6), 0)
    tight = stego_trials(coins(6), coins(4), coupler, samples=300)
    assert tight["joint_bits"] == pytest.approx(6)
    assert tight["error_rate"] == pytest.approx(3 / 4, abs=0.07)
    assert tight["token_error_rate"] == pytest.approx(1 / 6, abs=0.03)


def test_the_search_asks_about_prefixes_with_half_of_the_posterior():
    """Those are the root, and the two values left before each byte's last bit."""
    assert search_effort(UniformBytes(4), coins(40), samples=3)["calls"] == (1 + 2 * 4) / 4


def test_covers_of_a_tiny_model(toy):
    model = LanguageModel(toy)
    assert 0.98 < cover_efficiency(model, "interval", samples=1)["used"] < 1.01
    bits = {row["departure"]: row["bits_a_token"] for row in cover_departures(model, samples=2)}
    assert bits["no fragile tokens"] == pytest.approx(0, abs=1e-12)  # It has none.
    assert 0 < bits["snapping"] < 1e-4 < bits["no end marker"]


def test_whole_covers_are_read_and_waste_a_few_bits(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)
    models = [LanguageModel(prompt=prompt) for prompt in ("It was late.", "She said")]
    rows = list(cover_trials(models, size=2))
    assert [row["index"] for row in rows] == [0, 1]
    for row in rows:
        assert (row["read"], row["message_bits"], row["ciphertext_bits"]) == (True, 16, 8 * 33)
        assert 0 < row["information_bits"] - row["ciphertext_bits"] < 16
        assert row["entropy_bits"] == pytest.approx(row["information_bits"], rel=0.3)
        assert row["carrying_tokens"] <= row["tokens"] <= row["passes"]


def test_a_cover_that_cannot_be_read_is_counted(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)

    def reveal_a_cut_text(text, *arguments, **options):
        return reveal(text[1:], *arguments, **options)

    monkeypatch.setattr("mcg.eval._cover_trials.reveal", reveal_a_cut_text)
    [row] = cover_trials([LanguageModel()], size=1)
    assert not row["read"]


def test_raw_bytes_cost_their_size_and_check():
    assert message_bits(b"abc", "bytes") == pytest.approx(8 * (3 + 3 + 5))


def test_curves_get_a_panel_a_measure(tmp_path):
    rows = [{"n": n} | stego_trials(coins(n), coins(3), samples=5) for n in (2, 4)]
    plot_curves(rows, tmp_path / "a.png", ("n", "Coins"), {"joint_bits": "", "error_rate": ""})
    assert Image.open(tmp_path / "a.png").width == 2 * 550
    with pytest.raises(McgError, match="samples must be at least 1"):
        stego_trials(coins(1), coins(1), samples=0)
