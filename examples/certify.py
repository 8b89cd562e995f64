"""Certify how far a greedy coupling is from the least possible entropy."""

import numpy as np
from scipy.stats import entropy

from mcg.coupling import entropy_lower_bound, exact_mec, greedy_mec

p = [0.55, 0.45]
q = [0.4, 0.3, 0.3]

bound = entropy_lower_bound(p, q)
greedy = entropy(greedy_mec(p, q).ravel(), base=2)
optimum = exact_mec(p, q)
exact = entropy(optimum.ravel(), base=2)

print(f"lower bound {bound:.3f} bits")
print(f"exact       {exact:.3f} bits")
print(f"greedy      {greedy:.3f} bits")
# The bound works at any size, while only small marginals can be solved exactly.
print(f"The bound certifies that greedy is within {greedy - bound:.3f} bits of the optimum.")
print(f"It is in fact {greedy - exact:.3f} bits above this optimal coupling:")
print(np.round(optimum, 3))
