"""Minimum-entropy couplings of distributions, and couplers that send messages with them."""

from mcg.coupling._bounds import entropy_lower_bound
from mcg.coupling._check import behaviour_of, check_coupler
from mcg.coupling._config import COUPLERS, CouplerConfig, CouplerLike, MessageSpace
from mcg.coupling._couplings import ARIMEC, FIMEC, TIMEC, IntervalCoupling
from mcg.coupling._distribution import as_distribution
from mcg.coupling._exact import exact_mec
from mcg.coupling._factored import FactoredPartitions
from mcg.coupling._greedy import greedy_mec
from mcg.coupling._imec import IMEC, PartitionSet, checked_noise
from mcg.coupling._marginals import Marginal, components_of, source_of, uniform_numbers
from mcg.coupling._prefix_tree import PrefixTreeIMEC
from mcg.coupling._protocols import Coupler, Decoder, Encoder, Setup
from mcg.coupling._source import END, Belief, FactoredSource, Source, allows, pick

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
