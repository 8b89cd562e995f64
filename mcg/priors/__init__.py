"""Distributions over messages. Each is a marginal that `mcg.coupling` accepts."""

from mcg.priors._language_model import LanguageModel
from mcg.priors._loading import (
    BYTES,
    PriorLike,
    describe_prior,
    load_prior,
    prior_difference,
    prior_header,
    prior_settings,
    prior_variants,
)
from mcg.priors._tables import Factored, Tabular, UniformBytes

__all__ = ["Factored", "LanguageModel", "Tabular", "UniformBytes"]
