"""Continuous actions that are cut into equal cells."""

import numpy as np
import pytest
from scipy import stats

from mcg.agents import Gaussian


@pytest.mark.parametrize("squashed", [True, False])
def test_masses_and_draws_are_the_gaussians(squashed):
    mean, std, rng = 0.4, np.exp(-0.5), np.random.default_rng(0)
    policy = Gaussian([-1], [3], 256, squashed, cells=True).at(np.array([mean, -0.5]))
    inner = np.linspace(-1, 1, 257)[1:-1]
    levels = stats.norm.cdf(np.arctanh(inner) if squashed else inner, mean, std)
    [masses] = policy.probabilities
    assert masses.sum() == 1
    np.testing.assert_allclose(masses.cumsum()[:-1], levels, atol=1.5e-4)

    symbols = rng.choice(256, 2000, p=masses).tolist()
    actions = np.array([policy.to_action([symbol], rng) for symbol in symbols])
    assert [policy.to_symbols(action)[0] for action in actions] == symbols
    assert ((actions[:, 0].astype(float) + 1) * 64).astype(int).clip(max=255).tolist() == symbols
    draws = rng.normal(mean, std, 20_000)
    expected = 1 + 2 * (np.tanh(draws) if squashed else draws.clip(-1, 1))
    assert stats.ks_2samp(actions[:, 0], expected).pvalue > 0.01


def test_twice_the_noise_carries_one_bit_more():
    def bits(temperature):
        gaussian = Gaussian([-1], [1], 256, False, temperature, cells=True)
        return stats.entropy(gaussian.at(np.array([0.1, -3.0])).probabilities[0], base=2)

    assert bits(4) - bits(1) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("outputs", [[0, 0, 0, 0], [9, -9, -20, -20], [-30, 30, 2, 2]])
def test_cells_that_hold_no_number_have_no_mass(outputs):
    rng = np.random.default_rng(0)
    policy = Gaussian([2, 1000], [2, 1000.001], 256, cells=True).at(np.array(outputs, float))
    assert policy.probabilities.sum(1).tolist() == [1, 1]
    [only], others = map(np.flatnonzero, policy.probabilities)
    for other in others:
        assert policy.to_symbols(policy.to_action([only, other], rng)) == [only, other]
