"""Small duck-typed marginals, written as a user would, whose supports can be listed."""

import itertools
import math

import numpy as np


class RandomTree:
    """An autoregressive marginal with random conditionals, zeros and lengths."""

    def __init__(self, seed, branching, depth, ragged=True, concentration=0.7):
        self.branching_factor = branching
        self.table = {}
        rng = np.random.default_rng(seed)
        for length in range(depth):
            for prefix in itertools.product(range(branching), repeat=length):
                if ragged and length and rng.random() < 0.15:
                    continue
                masses = rng.dirichlet([concentration] * branching) + 1e-6
                if ragged and rng.random() < 0.3:
                    masses[rng.integers(branching)] = 0
                self.table[prefix] = masses / masses.sum()

    def conditional(self, prefix):
        return self.table[tuple(prefix)]

    def is_terminal(self, prefix):
        return tuple(prefix) not in self.table


class Repeated:
    """`length` independent symbols from one distribution."""

    def __init__(self, masses, length):
        self.masses, self.length, self.branching_factor = masses, length, len(masses)
        self.calls = 0

    def conditional(self, prefix):
        self.calls += 1
        return self.masses

    def is_terminal(self, prefix):
        return len(prefix) == self.length


def support(marginal, prefix=()):
    """Map every possible sequence to its probability."""
    if hasattr(marginal, "distribution"):
        return {(index,): mass for index, mass in enumerate(marginal.distribution) if mass}
    if hasattr(marginal, "component_distributions"):
        choices = [
            [pair for pair in enumerate(c) if pair[1]] for c in marginal.component_distributions
        ]
        return {
            tuple(symbol for symbol, _ in pairs): math.prod(mass for _, mass in pairs)
            for pairs in itertools.product(*choices)
        }
    if marginal.is_terminal(list(prefix)):
        return {prefix: 1.0}
    return {
        sequence: mass * rest
        for symbol, mass in enumerate(marginal.conditional(list(prefix)))
        if mass
        for sequence, rest in support(marginal, (*prefix, symbol)).items()
    }


def bits(masses):
    masses = np.ravel(masses)
    return float(-(masses[masses > 0] * np.log2(masses[masses > 0])).sum())
