import pytest
from own_coupler import OneByOne
from PIL import Image

from mcg import McgError
from mcg.codes import message_bits
from mcg.eval import (
    plot_curves,
    search_effort,
    stego_trials,
)
from mcg.priors import Factored, UniformBytes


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


def test_raw_bytes_cost_their_size_and_check():
    assert message_bits(b"abc", "bytes") == pytest.approx(8 * (3 + 3 + 5))


def test_curves_get_a_panel_a_measure(tmp_path):
    rows = [{"n": n} | stego_trials(coins(n), coins(3), samples=5) for n in (2, 4)]
    plot_curves(rows, tmp_path / "a.png", ("n", "Coins"), {"joint_bits": "", "error_rate": ""})
    assert Image.open(tmp_path / "a.png").width == 2 * 550
    with pytest.raises(McgError, match="samples must be at least 1"):
        stego_trials(coins(1), coins(1), samples=0)
