"""The compiled ARIMEC, against the reference that reads like the paper."""

import math
from collections import Counter

import numpy as np
import pytest
from marginals import RandomTree, support
from scipy.stats import chisquare

from mcg.coupling import ARIMEC, reference


def problem(seed, symbols, steps):
    mu, nu = RandomTree(seed, 3, 3), RandomTree(seed + 100, symbols, steps, ragged=False)
    return ARIMEC(mu, nu, exact_search=True), support(mu), nu


@pytest.mark.parametrize(("symbols", "steps"), [(2, 5), (7, 2)])  # Seven symbols get merged.
@pytest.mark.parametrize("seed", range(4))
def test_every_posterior_is_the_references(seed, symbols, steps):
    compiled, mu, nu = problem(seed, symbols, steps)
    for y in support(nu):
        for x, mass in reference.posterior(mu, nu.conditional, y).items():
            assert math.exp(compiled.evaluate_x_given_y(x, y)) == pytest.approx(mass, abs=1e-6)


def test_the_reference_sends_with_the_compiled_likelihoods():
    compiled, mu, nu = problem(0, 7, 2)
    x, rng = max(mu, key=mu.get), np.random.default_rng(0)
    sent = Counter(tuple(reference.imec(mu, nu.conditional, x, 2, rng)) for _ in range(500))
    expected = {y: 500 * math.exp(compiled.evaluate_y_given_x(y, x)) for y in support(nu)}
    possible = [y for y, count in expected.items() if count]
    assert len(possible) > 2
    assert set(sent) <= set(possible)
    assert chisquare([sent[y] for y in possible], [expected[y] for y in possible]).pvalue > 1e-3


def test_the_papers_example_of_merging():
    joint = reference.mec(np.array([0.5, 0.5]), np.array([0.25, 0.25, 0.5]))
    assert reference.merge(joint) == [[0, 1], [2]]
