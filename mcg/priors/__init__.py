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


# TRANSITION
def prior_variants(model: "LanguageModel | None", version: int) -> list:
    """Use `mcg._legacy.priors.prior_readings`."""
    from mcg._legacy.priors import prior_readings

    return prior_readings(model, version)


def prior_difference(model: "LanguageModel | None", description: dict) -> str | None:
    """Use `mcg._legacy.priors.sent_prior`."""
    from mcg._legacy.priors import _difference

    return _difference(model, description)
