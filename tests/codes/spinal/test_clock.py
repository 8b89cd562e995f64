import numpy as np
import pytest

from mcg.codes.spinal import MessageBlock, SoftDecisions, SpinalCode, SpinalDecoder, find_clock
from mcg.codes.spinal._clock_recovery import _correlations

TEMPLATE = np.random.default_rng(0).standard_normal((1000, 3))


def test_correlations_are_those_of_a_direct_sum():
    blocks = np.random.default_rng(1).standard_normal((2, 15, 3)).astype(np.float32)
    expected = np.zeros((2, 3000))
    for offset in range(3000):
        for frame in range(-offset % 3, 15, 3):
            expected[:, offset] += blocks[:, frame] @ TEMPLATE[(frame + offset) // 3 % 1000]
    np.testing.assert_allclose(_correlations(blocks, TEMPLATE, 3), expected, atol=1e-4)


@pytest.mark.parametrize(("start", "rate"), [(10.0, 1.0), (900.6, 1.02), (3.3, 0.973)])
def test_the_phase_and_the_rate_are_found(start, rate):
    places = start + np.arange(1600) / 4 * rate
    shown = np.exp(-4 * (places - places.round()) ** 2)[:, None]
    noise = np.random.default_rng(2).standard_normal((1600, 3))
    clock = find_clock(shown * TEMPLATE[places.round().astype(int) % 1000] + noise, TEMPLATE, 4)
    assert clock.rate == pytest.approx(rate, abs=1e-3)
    assert np.abs(places[clock.frames] - clock.first - np.arange(len(clock.frames))).max() < 0.35
    assert len(clock.frames) == pytest.approx(400 * rate, abs=1)
    assert find_clock(noise, TEMPLATE, 4).evidence < 0 < clock.evidence


def test_the_decoder_recovers_the_clock_of_an_oversampled_reading():
    code, block = SpinalCode(b"", 1), MessageBlock(0, b"8 bytes!")
    places = 777.4 + np.arange(2000) / 4 * 1.01
    sure = np.where(np.abs(places - places.round()) < 0.3, 0.96, 0)[:, None, None]
    bits = code.variates(block)[places.round().astype(int)] >> 7
    decoder = SpinalDecoder(code)
    decoder.add([SoftDecisions(1 + sure * (2 * np.eye(2)[bits] - 1), None, 4)])
    assert decoder.read(last=True) == block
