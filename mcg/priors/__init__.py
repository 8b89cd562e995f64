"""Distributions over messages. Each is a marginal that `mcg.coupling` accepts."""

from mcg.priors._language_model import (
    BYTES,
    LanguageModel,
    PriorLike,
    describe_prior,
    load_prior,
    prior_header,
    prior_settings,
)
from mcg.priors._tables import Factored, Tabular, UniformBytes

__all__ = ["Factored", "LanguageModel", "Tabular", "UniformBytes"]
