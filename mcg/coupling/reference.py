"""ARIMEC as Sokota et al. (2024) state it: Algorithm 3, the prefix tree's partitions, and merging.

It is for reading, and for testing `ARIMEC(exact_search=True)` against. It lists every message, so
it suits only tiny problems. `mu` gives each message x its probability, and `nu(y)` is the
distribution of the symbol that follows those in `y`.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mu = dict[tuple[int, ...], float]
Nu = Callable[[list[int]], Array]


def imec(mu: Mu, nu: Nu, x: tuple[int, ...], m: int, rng: np.random.Generator) -> list[int]:
    """Algorithm 3, with the prefix tree partition set: sample the m symbols of Y given X = x."""
    partitions, index = prefix_tree_partitions(mu), list(mu).index(x)
    gamma = np.array(list(mu.values()))  # gamma(X) <- mu(X)
    y: list[int] = []
    for _ in range(m):  # for j = 1, ..., m
        nu_j, group = nu(y), None
        while group is None or len(group) > 1:  # Merging: until the group is a single symbol.
            groups, y_given_x = couple(gamma, nu_j, partitions)
            # Y_j ~ gamma(Y_j | B_P(x), Y_1:j-1)
            drawn = rng.choice(len(groups), p=y_given_x[index])
            group = groups[drawn]
            gamma, nu_j = condition(gamma, y_given_x[:, drawn]), restrict(nu_j, group)
        y.append(group[0])
    return y


def posterior(mu: Mu, nu: Nu, y: Sequence[int]) -> Mu:
    """Algorithm 7, the receiver's: return gamma(X | y), from which the paper then samples X."""
    partitions, gamma = prefix_tree_partitions(mu), np.array(list(mu.values()))
    for j, y_j in enumerate(y):
        nu_j, group = nu(list(y[:j])), None
        while group is None or len(group) > 1:
            groups, y_given_x = couple(gamma, nu_j, partitions)
            [(seen, group)] = [(k, members) for k, members in enumerate(groups) if y_j in members]
            gamma, nu_j = condition(gamma, y_given_x[:, seen]), restrict(nu_j, group)
    return dict(zip(mu, gamma.tolist(), strict=True))


def couple(gamma: Array, nu_j: Array, partitions: list[Array]) -> tuple[list[list[int]], Array]:
    """Return the groups of symbols, and their distribution given each x, of shape (x, groups)."""
    # P <- argmax H(gamma(B_P | Y_1:j-1))
    partition = max(partitions, key=lambda blocks: entropy(blocks @ gamma))
    # gamma(B_P, Y_j | Y_1:j-1) <- MEC(gamma(B_P | Y_1:j-1), nu(Y_j | Y_1:j-1))
    joint = mec(partition @ gamma, nu_j)
    groups = merge(joint)
    merged = np.stack([joint[:, group].sum(axis=1) for group in groups], axis=1)
    y_given_block = merged / np.maximum(merged.sum(axis=1, keepdims=True), 1e-300)
    return groups, partition.T @ y_given_block


def prefix_tree_partitions(mu: Mu) -> list[Array]:
    """The prefix tree partition set. In a partition, entry (block, x) is 1 if the block holds x."""
    vertices = sorted({x[:length] for x in mu for length in range(len(x) + 1)})
    partitions = []
    for v in vertices:
        children = [c for c in vertices if c and c[:-1] == v]
        blocks = [[x[: len(v)] != v for x in mu]]  # The messages that do not extend v,
        blocks += [[x[: len(c)] == c for x in mu] for c in children]  # those that extend a child,
        blocks += [[x == v for x in mu]]  # and v itself.
        partitions.append(np.array(blocks, float))
    return partitions


def mec(p: Array, q: Array) -> Array:
    """Approximate a minimum-entropy coupling, by matching the largest masses that are left."""
    p, q, joint = p.copy(), q.copy(), np.zeros((len(p), len(q)))
    while min(p.max(), q.max()) > 1e-13:  # Anything less is rounding error.
        row, column = p.argmax(), q.argmax()
        joint[row, column] = min(p[row], q[column])
        p[row], q[column] = p[row] - joint[row, column], q[column] - joint[row, column]
    return joint


def merge(joint: Array) -> list[list[int]]:
    """Group the symbols by the posterior over blocks that they induce."""
    groups: dict[tuple[float, ...], list[int]] = {}
    symbols = np.flatnonzero(joint.sum(axis=0)).tolist()
    for symbol in symbols:
        groups.setdefault(tuple(joint[:, symbol] / joint[:, symbol].sum()), []).append(symbol)
    # Not in the paper: once X is known all symbols form one group, and one must still be chosen.
    return list(groups.values()) if len(groups) > 1 else [[symbol] for symbol in symbols]


def condition(prior: Array, likelihood: Array) -> Array:
    """Bayes' rule."""
    return prior * likelihood / (prior @ likelihood)


def restrict(nu_j: Array, group: list[int]) -> Array:
    """Return nu(Y_j | Y_1:j-1, Y_j in the group)."""
    return condition(nu_j, np.isin(np.arange(len(nu_j)), group).astype(float))


def entropy(p: Array) -> float:
    """Return H(p), in bits."""
    return float(-(p[p > 0] * np.log2(p[p > 0])).sum())
