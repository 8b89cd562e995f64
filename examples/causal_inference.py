"""Tell cause from effect by entropic causal inference (Kocaoglu et al., 2017).

If Y = f(X, E) with noise E independent of X, the least entropy that E can have is that of the
minimum-entropy coupling of the conditionals P(Y | X = x). The direction that explains the data
with less entropy in all, H(cause) + H(noise), is taken to be the causal one.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import entropy

from mcg.coupling import greedy_mec

# Each variable takes this many values.
STATES = 8
# The joint distribution is estimated from this many draws.
SAMPLES = 100_000


def model_bits(counts: NDArray[np.float64]) -> float:
    """Return H(cause) + H(noise) in bits, for counts of shape (causes, effects)."""
    conditionals = [row / row.sum() for row in counts if row.any()]
    noise = greedy_mec(*conditionals, sparse=True)
    return float(entropy(counts.sum(axis=1), base=2) + entropy(list(noise.values()), base=2))


# The truth: X causes Y, through a random table and a little noise.
rng = np.random.default_rng(0)
table = rng.integers(STATES, size=(STATES, 3))
x = rng.choice(STATES, SAMPLES, p=rng.dirichlet(np.ones(STATES)))
y = table[x, rng.choice(3, SAMPLES, p=[0.7, 0.2, 0.1])]

counts = np.zeros((STATES, STATES))
np.add.at(counts, (x, y), 1)
forward, backward = model_bits(counts), model_bits(counts.T)
print(f"X -> Y needs {forward:.2f} bits, and Y -> X needs {backward:.2f} bits.")
print("X causes Y." if forward < backward else "Y causes X.")
