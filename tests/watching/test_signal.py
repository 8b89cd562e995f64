from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from stored import GOLDEN, KEY_FILE

from mcg.codes.spinal import PERIOD, MessageBlock, Nonce, SpinalCode
from mcg.watching import _packet, _playing, signal


@pytest.mark.parametrize(
    ("name", "nonce"), [("signal.csv", None), ("signal.nonce.csv", Nonce(777, b"\x1b\xe4"))]
)
def test_the_golden_signals_are_written_byte_for_byte(cli, monkeypatch, name, nonce):
    monkeypatch.setattr(_packet, "draw_nonce", lambda: nonce)
    monkeypatch.setattr(_playing, "drawn_seed", lambda _: 7)
    options = "--dimensions", 3, "--steps", 40, "--key", KEY_FILE
    assert cli("signal", "Meet me at noon.", *options, "-o", "signal.csv")[:2] == (0, b"")
    assert Path("signal.csv").read_bytes() == (GOLDEN / "signals" / name).read_bytes()


def test_one_key_message_and_seed_give_unrelated_signals(monkeypatch):
    """Neither the numbers nor their magnitudes correlate. By chance, the peak is about 0.017."""
    nonces = [Nonce(1, b"ab"), Nonce(2, b"ab")]
    monkeypatch.setattr(_packet, "draw_nonce", nonces.pop)
    monkeypatch.setattr(_playing, "drawn_seed", lambda _: 7)
    pair = [signal(b"id", dimensions=1, steps=PERIOD, key=KEY_FILE)[:, 0] for _ in "ab"]
    for one, other in (pair, np.abs(pair)):
        spectra = np.fft.rfft(stats.zscore([one, other], axis=1))
        assert np.abs(np.fft.irfft(spectra[0] * spectra[1].conj())).max() / PERIOD < 0.02


def test_it_is_white_standard_normal_noise_within_its_bound(tmp_path):
    noise = signal(b"\xff", tmp_path / "signal.csv", dimensions=2, steps=10_000, seed=0)
    assert (np.loadtxt(tmp_path / "signal.csv", delimiter=",", skiprows=1) == noise).all()
    assert (noise.min(), noise.max()) == (-3, 3)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(np.hstack([noise[1:], noise[:-1]]).T) - np.eye(4)).max() < 0.04


def test_it_holds_the_bytes_of_the_released_code():
    cells = 256 * stats.norm.cdf(signal(b"\xff", dimensions=1, steps=300, seed=0))
    cycle = SpinalCode(b"", 1).variates(MessageBlock(0, b"\xff"))
    start = cycle.tobytes().index(cells[:8].astype(np.uint8).tobytes())
    assert np.abs(cells - 0.5 - cycle[(start + np.arange(300)) % PERIOD]).max() < 0.501


@pytest.mark.parametrize(
    ("dimensions", "steps", "cause"),
    [(0, 10, "dimensions must be from 1"), (2, 0, "at least 1"), (12, 10**9, "loop them")],
)
def test_refusals(refused, dimensions, steps, cause):
    assert cause in refused("signal", "a", "--dimensions", dimensions, "--steps", steps, "-o", "s")
    assert not Path("s").exists()


def test_a_seed_is_refused_with_a_key(refused):
    options = "--dimensions", 1, "--steps", 9, "--key", KEY_FILE, "--seed", 0
    assert "seed has no effect with a key" in refused("signal", "a", *options, "-o", "s")
    assert not Path("s").exists()
