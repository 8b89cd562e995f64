"""The eight queries of the whole-sequence couplings, checked by enumeration."""

import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from marginals import RandomTree, Repeated, support
from scipy.stats import chisquare

from mcg._utils.errors import McgError
from mcg.coupling import ARIMEC, FIMEC, TIMEC, IntervalCoupling

ITERATIVE = ["timec", "fimec", "arimec", "arimec-exact"]
KINDS = [*ITERATIVE, *(f"{kind}-merged" for kind in ITERATIVE), "interval"]


def build(kind, seed):
    rng = np.random.default_rng(seed)
    nu = RandomTree(seed + 100, *[(4, 2), (2, 4), (7, 1)][seed % 3])
    merge = kind.endswith("merged")
    if kind.startswith("timec"):
        return TIMEC(SimpleNamespace(distribution=rng.dirichlet([1] * 5)), nu, merge, seed)
    if kind.startswith("fimec"):
        components = [rng.dirichlet([1] * 2), [0.5, 0.5], [0.25, 0, 0.75]]
        return FIMEC(SimpleNamespace(component_distributions=components), nu, merge, seed)
    mu = RandomTree(seed, 3, 3)
    if kind == "interval":
        return IntervalCoupling(mu, nu, seed)
    return ARIMEC(mu, nu, merge, seed, exact_search="exact" in kind)


def joint_table(coupling):
    xs, ys = support(coupling.mu), support(coupling.nu)
    joint = np.array([[math.exp(coupling.evaluate(list(x), list(y))) for y in ys] for x in xs])
    return xs, ys, joint


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("kind", KINDS)
def test_both_marginals_are_kept_and_the_posterior_obeys_bayes(kind, seed):
    coupling = build(kind, seed)
    xs, ys, joint = joint_table(coupling)
    np.testing.assert_allclose(joint.sum(1), list(xs.values()), atol=1e-12)
    np.testing.assert_allclose(joint.sum(0), list(ys.values()), atol=1e-12)
    posterior = [[math.exp(coupling.evaluate_x_given_y(x, y)) for y in ys] for x in xs]
    np.testing.assert_allclose(posterior, joint / joint.sum(0), atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_queries_report_the_likelihood_of_what_they_return(kind, seed):
    coupling = build(kind, seed)
    for _ in range(10):
        (x, y), joint = coupling.sample()
        assert joint == pytest.approx(coupling.evaluate(x, y), abs=1e-9)
        for query in (coupling.sample_y_given_x, coupling.estimate_y_given_x):
            other, likelihood = query(x)
            assert likelihood == pytest.approx(coupling.evaluate_y_given_x(other, x), abs=1e-9)
        for query in (coupling.sample_x_given_y, coupling.estimate_x_given_y):
            other, likelihood = query(y)
            assert likelihood == pytest.approx(coupling.evaluate_x_given_y(other, y), abs=1e-9)
            assert all(type(symbol) is int for symbol in other + y)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_joint_distribution(kind):
    coupling = build(kind, 3)
    xs, ys, joint = joint_table(coupling)
    counts = Counter((tuple(x), tuple(y)) for (x, y), _ in (coupling.sample() for _ in range(2000)))
    observed = np.array([[counts[x, y] for y in ys] for x in xs])
    assert not observed[joint == 0].any()
    common = joint > 0.005
    expected = joint[common] / joint[common].sum() * observed[common].sum()
    assert chisquare(observed[common], expected).pvalue > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_impossible_states(kind):
    coupling = build(kind, 0)
    (x, y), _ = coupling.sample()
    for bad_x, bad_y in [([*x, 0], y), (x[:-1], y), ([99], y), ([-1], y), (x, []), (x, [*y, 0])]:
        assert coupling.evaluate(bad_x, bad_y) == -math.inf
        assert coupling.evaluate_x_given_y(bad_x, bad_y) == -math.inf
        assert coupling.evaluate_y_given_x(bad_y, bad_x) == -math.inf
    with pytest.raises(McgError, match="impossible"):
        coupling.sample_y_given_x([99])
    with pytest.raises(McgError, match="impossible"):
        coupling.estimate_x_given_y([99])


def test_merging_uses_the_entropy_that_the_papers_example_wastes():
    mu = SimpleNamespace(component_distributions=[[0.5, 0.5]] * 2)
    nu = Repeated([0.25, 0.25, 0.5], 1)
    assert FIMEC(mu, nu, merge=False).estimate_x_given_y([0])[1] == pytest.approx(math.log(0.5))
    assert FIMEC(mu, nu, merge=True).estimate_x_given_y([0])[1] == 0.0


@pytest.mark.parametrize("coupler", [ARIMEC, IntervalCoupling])
@pytest.mark.parametrize("rare", [1e-20, 1e-300])
def test_the_rarest_symbols_arrive(coupler, rare):
    coupling = coupler(Repeated([0.6, rare, 0.4], 4), Repeated([0.5, 0.5], 2100), seed=0)
    y, _ = coupling.sample_y_given_x([0, 1, 1, 2])
    assert coupling.estimate_x_given_y(y)[0] == [0, 1, 1, 2]


@pytest.mark.parametrize("coupler", [ARIMEC, IntervalCoupling])
def test_a_long_message_arrives(coupler):
    coupling = coupler(Repeated([0.7, 0.2, 0.1], 3000), Repeated([0.3, 0.7], 5000), seed=0)
    (x, y), _ = coupling.sample()
    assert coupling.estimate_x_given_y(y) == (x, 0.0)


def test_every_single_message_follows_the_channel_over_the_interval_seed():
    mu, nu = Repeated([0.999, 0.001], 6), RandomTree(1, 3, 2, ragged=False, concentration=5)
    ys = support(nu)
    for x in ([0] * 6, [1] * 6):
        draws = (IntervalCoupling(mu, nu, seed).sample_y_given_x(x)[0] for seed in range(1500))
        counts = Counter(map(tuple, draws))
        assert chisquare([counts[y] for y in ys], [1500 * p for p in ys.values()]).pvalue > 1e-3


def test_the_interval_receiver_asks_the_prior_once_a_symbol():
    mu = Repeated([0.5, 0.3, 0.2], 100)
    coupling = IntervalCoupling(mu, Repeated([0.5, 0.5], 300), seed=0)
    (_, y), _ = coupling.sample()
    mu.calls = 0
    coupling.estimate_x_given_y(y)
    assert mu.calls == 100


def test_a_bad_marginal_is_named():
    good = Repeated([0.5, 0.5], 2)
    with pytest.raises(TypeError, match="nu is not a marginal"):
        ARIMEC(good, [0.5, 0.5])
    with pytest.raises(TypeError, match="component_distributions"):
        FIMEC(good, good)
    with pytest.raises(McgError, match=r"mu\.conditional\(prefix\) holds NaN"):
        ARIMEC(Repeated([0.5, math.nan], 2), good).sample()
