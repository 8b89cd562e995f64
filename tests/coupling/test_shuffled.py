import numpy as np
import pytest
from stored import GOLDEN

import mcg
from mcg.coupling import CouplerConfig, MessageSpace
from mcg.priors import Factored


def posterior_after(coupler, prior, channel, symbol, seed=0):
    decoder = CouplerConfig(coupler, seed, merge=False).decoder(MessageSpace.of(Factored([prior])))
    decoder.observe(np.array(channel), symbol)
    return decoder.belief().rest.probabilities()


def test_the_posteriors_average_to_the_prior():
    prior, channel = np.array([3, 1, 1, 3, 0, 1, 1]) / 10, [0.45, 0.3, 0.25]
    for seed in range(5):
        after = [posterior_after("fimec-shuffled", prior, channel, y, seed) for y in range(3)]
        assert np.dot(channel, after) == pytest.approx(prior)


def test_low_ids_no_longer_all_take_the_likeliest_symbol():
    uniform, channel = np.full(1000, 0.001), [0.7, 0.3]
    assert not posterior_after("fimec", uniform, channel, 1)[:300].any()
    mass = posterior_after("fimec-shuffled", uniform, channel, 1)[:300].sum()
    assert mass == pytest.approx(0.3, abs=0.07)


def test_golden_trajectory():
    path = GOLDEN / "trajectories" / "fimec-shuffled" / "CodeCart.npz"
    assert mcg.receive(path).message == "Meet me at noon."
