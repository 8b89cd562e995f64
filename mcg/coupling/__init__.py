"""Minimum-entropy couplings of distributions, and couplers that send messages with them."""

from mcg.coupling._arimec import ARIMEC, ARIMECSide
from mcg.coupling._check import behaviour_of, check_coupler
from mcg.coupling._couplers import COUPLERS, CouplerConfig, CouplerLike, MessageSpace
from mcg.coupling._exact import exact_mec
from mcg.coupling._fimec import FIMEC, TIMEC, FactoredPartitions
from mcg.coupling._forest import (
    CERTAIN,
    FAILED,
    MISLED,
    READY,
    WAITING,
    Forest,
    guess_in_tree,
    make_forest,
    observe_in_tree,
    start_tree,
)
from mcg.coupling._greedy import entropy_lower_bound, greedy_mec
from mcg.coupling._imec import IMEC, PartitionSet
from mcg.coupling._interval import IntervalCoupling, IntervalDecoder, IntervalEncoder, quantised_cdf
from mcg.coupling._likelihoods import (
    Seen,
    checked_likelihoods,
    checked_noise,
    evidence,
    information,
    noisy,
)
from mcg.coupling._marginals import (
    Marginal,
    branching_of,
    components_of,
    source_of,
    uniform_numbers,
)
from mcg.coupling._protocols import Coupler, Decoder, Encoder, Setup, TrackedDecoder
from mcg.coupling._round import NO_WEIGHTS, SOFT, UNKNOWN, couple_round
from mcg.coupling._sources import (
    END,
    Belief,
    FactoredSource,
    Random,
    Source,
    allows,
    as_distribution,
    pick,
)

__all__ = [
    "ARIMEC",
    "COUPLERS",
    "FIMEC",
    "IMEC",
    "TIMEC",
    "Belief",
    "Coupler",
    "Decoder",
    "Encoder",
    "IntervalCoupling",
    "PartitionSet",
    "Setup",
    "Source",
    "check_coupler",
    "entropy_lower_bound",
    "exact_mec",
    "greedy_mec",
    "pick",
]
