"""Greedy and exact couplings and the lower bound, against each other and naive references."""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcg._utils.errors import McgError
from mcg.coupling import as_distribution, entropy_lower_bound, exact_mec, greedy_mec
from mcg.coupling._greedy import greedy_pair

SOLVERS = [greedy_mec, exact_mec]
FUNCTIONS = [*SOLVERS, entropy_lower_bound]
repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def normalised(weights):
    return np.array(weights, float) / math.fsum(weights)


def distributions(most):
    ties = st.integers(0, 4)
    near_ties = st.floats(1, 1.001)
    scales = st.sampled_from([0, 1e-300, 1e-17, 1e-15, 1e-13, 1e-9, 0.1, 0.2, 0.3, 1])
    kinds = [ties, near_ties, scales, st.integers(1, 1000)]
    lists = st.one_of([st.lists(kind, min_size=1, max_size=most) for kind in kinds])
    return lists.filter(any).map(normalised)


def sixty_fourths():
    """Masses on which floating point is exact, so that ties stay ties."""
    return st.lists(st.integers(0, 64), max_size=7).map(
        lambda cuts: np.diff([0, *sorted(cuts), 64]) / 64
    )


def bits(masses):
    return -math.fsum(mass * math.log2(mass) for mass in np.ravel(masses) if mass > 0)


def uniform(size):
    return [1 / size] * size


def assert_couples(joint, marginals):
    assert joint.shape == tuple(map(len, marginals))
    assert joint.dtype == np.float64
    assert (joint >= 0).all()
    for axis, marginal in enumerate(marginals):
        sums = np.moveaxis(joint, axis, 0).reshape(len(marginal), -1).sum(axis=1)
        np.testing.assert_allclose(sums, normalised(marginal), rtol=0, atol=1e-11)
        np.testing.assert_array_equal(sums > 0, np.asarray(marginal) > 0)


def cells_of(joint):
    return {tuple(cell): joint[tuple(cell)] for cell in np.argwhere(joint).tolist()}


def least_entropy_of_any_basis(p, q):
    """Solve the marginal equations on every set of cells that can carry a vertex."""
    equations = np.vstack([np.repeat(np.eye(len(p)), len(q), 1), np.tile(np.eye(len(q)), len(p))])
    bases = list(itertools.combinations(range(len(p) * len(q)), len(p) + len(q) - 1))
    systems = equations[:-1, bases].transpose(1, 0, 2)
    systems = systems[np.abs(np.linalg.det(systems)) > 0.5]
    vertices = np.linalg.inv(systems) @ np.concatenate([p, q[:-1]])
    return min(map(bits, vertices[(vertices > -1e-14).all(axis=1)]))


@cache
def least_entropy_in_any_order(rows, columns, total):
    """Fill cells to the brim in every order, in whole counts, which reaches every vertex."""

    def without(counts, count, taken):
        left = [*counts, count - taken]
        left.remove(count)
        return tuple(sorted(filter(None, left)))

    costs = []
    for row, column in itertools.product(set(rows), set(columns)):
        taken = min(row, column)
        rest = without(rows, row, taken), without(columns, column, taken)
        costs.append(
            taken / total * math.log2(total / taken) + least_entropy_in_any_order(*rest, total)
        )
    return min(costs, default=0.0)


def naive_greedy(marginals):
    left = [list(map(Fraction, marginal)) for marginal in marginals]
    cells = {}
    while mass := min(map(max, left)):
        cell = tuple(row.index(max(row)) for row in left)
        cells[cell] = float(mass)
        for row, index in zip(left, cell, strict=True):
            row[index] -= mass
    return cells


@repeatable
@given(distributions(7), distributions(7))
def test_bound_exact_and_greedy_are_in_order(p, q):
    exact, greedy = exact_mec(p, q), greedy_mec(p, q)
    assert_couples(exact, [p, q])
    assert_couples(greedy, [p, q])
    bound = entropy_lower_bound(p, q)
    assert max(bits(p), bits(q)) <= bound + 1e-10
    assert bound <= bits(exact) + 1e-10
    assert bits(exact) <= bits(greedy) + 1e-10
    assert bits(greedy) <= bits(exact) + 0.531
    assert exact_mec(p, q, sparse=True) == cells_of(exact)


@repeatable
@given(distributions(3), distributions(4))
def test_exact_matches_brute_force(p, q):
    least = least_entropy_of_any_basis(p, q)
    assert bits(exact_mec(p, q)) == pytest.approx(least, abs=1e-10)
    assert bits(exact_mec(q, p)) == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize("shape", [(2, 9), (4, 7), (5, 5), (6, 6)])
def test_exact_matches_exhaustive_search_on_larger_supports(shape):
    rng = np.random.default_rng(0)
    for _ in range(4):
        p, q = (1 + rng.multinomial(40 - size, rng.dirichlet([3] * size)) for size in shape)
        least = least_entropy_in_any_order(tuple(p.tolist()), tuple(q.tolist()), 40)
        assert bits(exact_mec(p / 40, q / 40)) == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize("spread", [0, 1e-15, 1e-9, 1e-3, 0.1])
def test_exact_solves_nearly_uniform_six_by_six(spread):
    p, q = map(normalised, 1 + spread * np.random.default_rng(0).random((2, 6)))
    joint = exact_mec(p, q)
    assert_couples(joint, [p, q])
    assert entropy_lower_bound(p, q) - 1e-10 <= bits(joint) <= bits(greedy_mec(p, q)) + 1e-10


def test_exact_finds_a_hidden_partition_at_the_size_limit():
    fine = normalised(np.random.default_rng(0).random(16))
    coarse = fine.reshape(4, 4).sum(axis=1)
    assert set(exact_mec(coarse, fine, sparse=True)) == {(index // 4, index) for index in range(16)}


def test_a_pair_on_which_greedy_is_not_optimal():
    p, q = [0.6, 0.4], [0.4, 0.3, 0.3]
    assert exact_mec(p, q, sparse=True) == pytest.approx({(0, 1): 0.3, (0, 2): 0.3, (1, 0): 0.4})
    assert greedy_mec(p, q, sparse=True) == pytest.approx(
        {(0, 0): 0.4, (1, 1): 0.3, (0, 2): 0.2, (1, 2): 0.1}
    )


@pytest.mark.parametrize(
    ("marginals", "expected"),
    [
        ([[1], [1]], 0),
        ([[0.5, 0.25, 0.25]], 1.5),
        ([uniform(2), uniform(8), uniform(4)], 3),
        ([[0.5, 0.5], [0.75, 0.25]], 0.25 * 2 + 0.75 * 1),
        # The least mass is 1/8 up to 1/8, then 1/4 up to 1/2, and then 1/2.
        ([[0.875, 0.125], [0.25, 0.5, 0.25]], 0.125 * 3 + 0.375 * 2 + 0.5 * 1),
    ],
)
def test_known_bounds(marginals, expected):
    bound = entropy_lower_bound(*marginals)
    assert type(bound) is float
    assert bound == pytest.approx(expected, abs=1e-12)


@repeatable
@given(st.lists(sixty_fourths(), min_size=1, max_size=4))
def test_bound_matches_its_definition(marginals):
    covers = [np.repeat(row, (row * 64).astype(int)) for row in map(np.sort, marginals)]
    expected = -np.log2(np.min(covers, axis=0)).mean()
    assert entropy_lower_bound(*marginals) == pytest.approx(expected, abs=1e-12)


@repeatable
@given(st.lists(sixty_fourths(), min_size=1, max_size=4))
def test_greedy_matches_a_naive_one(marginals):
    expected = naive_greedy(marginals)
    assert greedy_mec(*marginals, sparse=True) == expected
    assert cells_of(greedy_mec(*marginals)) == expected


@repeatable
@given(distributions(20), distributions(20))
def test_the_coupling_of_an_round_is_greedy_to_the_last_bit(p, q):
    rows, columns, masses = greedy_pair(as_distribution(p, "p"), as_distribution(q, "q"))
    cells = list(zip(zip(rows, columns, strict=True), masses, strict=True))
    assert cells == list(greedy_mec(p, q, sparse=True).items())


@repeatable
@given(st.lists(distributions(6), min_size=1, max_size=4))
def test_greedy_couples_any_number_of_marginals(marginals):
    joint = greedy_mec(*marginals)
    assert_couples(joint, marginals)
    assert greedy_mec(*marginals, sparse=True) == cells_of(joint)
    assert entropy_lower_bound(*marginals) <= bits(joint) + 1e-10


AWKWARD = {
    "ties": (uniform(6), uniform(3), math.log2(6)),
    "zeros": ([0, 0.5, 0, 0.5], [0.25, 0, 0.25, 0.5, 0], 1.5),
    "tiny": ([0.5, 1e-300, 0.5], [1e-300, 1e-300, 1.0], 1),
    "subnormal": ([5e-324, 1.0], [0.5, 0.5], 1),
    "float32": (np.float32(uniform(3)), np.float32(uniform(6)), math.log2(6)),
    "integers": ([0, 1], (1, 0, 0), 0),
    "sum near one": ([0.5001, 0.5001], [0.5, 0.5], 1),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_input(case):
    p, q, expected = AWKWARD[case]
    assert entropy_lower_bound(p, q) == pytest.approx(expected, abs=1e-10)
    for solver in SOLVERS:
        assert_couples(solver(p, q), [p, q])
        assert bits(solver(p, q)) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tiny_mass_keeps_its_size(solver):
    joint = solver([0.5, 1e-300, 0.5], [0.25, 0.75])
    assert joint[1].sum() == pytest.approx(1e-300, rel=1e-12, abs=0)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_arguments_are_left_unchanged(function):
    p = np.array([0.7001, 0.1, 0.2])
    function(p, p)
    assert p.tolist() == [0.7001, 0.1, 0.2]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        ([0.5, math.nan], "holds NaN"),
        ([1.5, -0.5], "holds a negative mass"),
        ([0.5, 0.4], "sums to 0.9"),
        ([math.inf, 0], "sums to inf"),
        ([], "sums to 0"),
        ([[0.5, 0.5]], "must be one-dimensional"),
    ],
)
def test_errors_name_the_argument(function, place, bad, fault):
    marginals = [uniform(2), uniform(2)]
    marginals[place] = bad
    with pytest.raises(McgError, match=rf"marginals\[{place}\] {fault}"):
        function(*marginals)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_no_marginals_is_an_error(function):
    with pytest.raises(McgError, match="marginals"):
        function()


@pytest.mark.parametrize("sizes", [(2,), (2, 2, 2), (10, 11), (2, 19), (50_257, 50_257)])
def test_exact_refuses_and_points_to_greedy(sizes):
    with pytest.raises(McgError, match="greedy_mec"):
        exact_mec(*map(uniform, sizes))


def test_zeros_do_not_count_toward_the_size_limit():
    p = np.zeros(1000)
    p[[3, 900]] = 0.25, 0.75
    assert exact_mec(p, p[::-1], sparse=True) == {(3, 996): 0.25, (900, 99): 0.75}
