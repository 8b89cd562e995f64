"""Loading a prior from a name, a path or a model, and comparing it with a stored description."""

import copy
import os
from typing import Any, TypeVar

from mcg._utils.files import PathLike
from mcg.priors._language_model import LanguageModel
from mcg.priors.models import DEFAULT_MODEL, Predictor

# The name of the prior that takes every byte as equally likely.
BYTES = "bytes"
# The options of a `LanguageModel` that a header records.
_SETTINGS = ("prompt", "temperature", "top_k", "top_p")
_Model = TypeVar("_Model", bound=LanguageModel | None)
PriorLike = PathLike | LanguageModel | None


def load_prior(prior: PriorLike, **settings: Any) -> LanguageModel | None:
    """Return a prior's language model, or None for uniform bytes.

    `settings` are `LanguageModel`'s, and apply only to a model that is given by name.
    """
    if isinstance(prior, LanguageModel):
        return prior
    if not isinstance(prior, str | os.PathLike | None):
        raise TypeError(
            f"this prior must be a name, a path or a LanguageModel, not {type(prior).__name__}"
        )
    if prior == BYTES:
        return None
    return LanguageModel(DEFAULT_MODEL if prior is None else prior, **settings)


def prior_variants(model: _Model, version: int) -> list[_Model]:
    """Return each way in which a sender of this format may have loaded it, the likeliest first."""
    if model is None or version > 1:
        return [model]
    older = model.predictor.checkpoint.as_format_1
    if older is None:
        return [model]
    variant, ours = copy.copy(model), model.predictor
    variant.predictor = Predictor(older, ours.prompt, ours.temperature, ours.top_k, ours.top_p)
    return [variant, model]


def describe_prior(model: LanguageModel | None) -> dict[str, Any]:
    """Return the name, fingerprints and settings of what `load_prior` gave."""
    return model.describe() if model else {"name": BYTES, "fingerprint": BYTES}


def prior_header(model: LanguageModel | None) -> dict[str, Any]:
    """Return `describe_prior` as a trajectory holds it, with a fingerprint of the weights' values.

    Journals have no such entry, since their keys hash the description.
    """
    if model is None:
        return describe_prior(model)
    return describe_prior(model) | {"weights": model.predictor.checkpoint.weights_fingerprint}


def prior_difference(model: LanguageModel | None, description: dict[str, Any]) -> str | None:
    """Return the first key in which a prior differs from a described one. Names may differ."""
    ours = describe_prior(model)
    del ours["name"]
    ours.setdefault("top_p", None)
    if model and model.predictor.checkpoint.matches(
        description["fingerprint"], description.get("weights")
    ):
        del ours["fingerprint"]
    return next((key for key, value in ours.items() if value != description.get(key)), None)


def prior_settings(description: dict[str, Any]) -> dict[str, Any]:
    """Return the options that rebuild a described prior."""
    return {key: description[key] for key in _SETTINGS if key in description}
