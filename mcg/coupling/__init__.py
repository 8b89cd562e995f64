"""Low-entropy couplings: solvers for small supports, and couplers for sequences."""

from mcg.coupling._bounds import entropy_lower_bound
from mcg.coupling._couplings import ARIMEC, FIMEC, TIMEC, IntervalCoupling
from mcg.coupling._exact import exact_mec
from mcg.coupling._greedy import greedy_mec
from mcg.coupling._imec import IMEC, PartitionSet

__all__ = [
    "ARIMEC",
    "FIMEC",
    "IMEC",
    "TIMEC",
    "IntervalCoupling",
    "PartitionSet",
    "entropy_lower_bound",
    "exact_mec",
    "greedy_mec",
]
