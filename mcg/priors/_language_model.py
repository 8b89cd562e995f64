"""A language model as a prior: loading one, and describing it for a receiver to match."""

import math
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mcg._portable import Floats, Ints
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.coupling import END, Marginal, Source
from mcg.priors.models import (
    DEFAULT_MODEL,
    Checkpoint,
    Context,
    Predictor,
    load_checkpoint,
)

_DEFAULT_TOP_K = 50  # The paper's, and that of transformers.

# The name of the prior that takes every byte as equally likely.
BYTES = "bytes"
# The options of a `LanguageModel` that a header records.
_SETTINGS = ("prompt", "temperature", "top_k", "top_p")


class LanguageModel(Marginal):
    """A causal language model whose probabilities are the same on every machine.

    As a marginal it gives sequences of `length` token ids, each from the likeliest that `top_k` and
    `top_p` leave. As a game's prior it sends any message: other tokens go through an escape.
    Threads may share one.

    Args:
        model: The bundled "english", the pinned "gpt2" or "distilgpt2", a transformers folder, a
            GGUF file, or a hub id as OWNER/NAME or OWNER/NAME@REVISION. After a GPT-2 or a
            Llama, ":int8" rounds its weights to 8 bits, which is faster and is another prior.
        prompt: Text that comes before the first token.
        temperature: Divides the logits.
        top_k: How many tokens may follow a prefix. None allows them all. "auto" is 50, or None if
            `top_p` is given.
        top_p: Keep only the fewest, likeliest tokens whose probability reaches this, which is above
            0 and at most 1. Given both, the top k are taken first, as in transformers.
        length: The number of tokens in a sequence, when used as a marginal.
        seed: Fixes `sample`.
    """

    def __init__(
        self,
        model: PathLike = DEFAULT_MODEL,
        *,
        prompt: str = "",
        temperature: float = 1.0,
        top_k: int | Literal["auto"] | None = "auto",
        top_p: float | None = None,
        length: int = 100,
        seed: int | None = None,
    ) -> None:
        if not 1e-3 <= temperature < math.inf:
            raise McgError(f"temperature must be finite and at least 0.001, not {temperature}")
        if top_k == "auto":
            top_k = _DEFAULT_TOP_K if top_p is None else None
        if top_p is not None and not 0 < top_p <= 1:
            raise McgError(f"top_p must be above 0 and at most 1, not {top_p}")
        if top_k is not None and top_k < 1:
            raise McgError(f"top_k must be at least 1, not {top_k}")
        if length < 1:
            raise McgError(f"length must be at least 1, not {length}")
        super().__init__(seed)
        self.length = operator.index(length)
        self._name = os.fspath(model)
        self.predictor = Predictor(
            self._load(self._name),
            prompt,
            float(temperature),
            top_k and operator.index(top_k),
            None if top_p is None or top_p == 1 else float(top_p),
        )
        self.branching_factor = self.predictor.branching

    @staticmethod
    def _load(name: str) -> Checkpoint:
        return load_checkpoint(name)

    def is_terminal(self, prefix: Sequence[int]) -> bool:
        """Say whether `prefix` has all `length` tokens."""
        return len(prefix) >= self.length

    def decode(self, tokens: Sequence[int]) -> str:
        """Return the text of token ids, for display. Special tokens show as nothing."""
        pieces = self.predictor.vocabulary.readable
        return b"".join(pieces[token] for token in tokens).decode(errors="replace")

    def describe(self) -> dict[str, Any]:
        """Return the name, fingerprints and settings, as a trajectory's header holds them.

        :meta private:
        """
        predictor = self.predictor
        description = {
            "name": self._name,
            "fingerprint": predictor.checkpoint.fingerprint,
            "tokenizer": predictor.vocabulary.fingerprint,
            "prompt": predictor.prompt,
            "temperature": predictor.temperature,
            "top_k": predictor.top_k,
        }
        if predictor.top_p is not None:  # Only then, since journals' keys hash the description.
            description["top_p"] = predictor.top_p
        return description

    def source(self, prefix: Sequence[int] = ()) -> Source:
        """:meta private:"""
        node: Source = _TopTokens(self.predictor, self.predictor.start, self.length)
        for token in prefix:
            node = node.after(int(token))
        return node

    def assumed_components(self) -> list[Floats]:
        """Return uniform tokens, the paper's baseline, since FIMEC cannot hold this prior.

        :meta private:
        """
        size = self.predictor.size
        return [np.full(size, 1 / size)] * self.length


@dataclass(frozen=True, slots=True)
class _TopTokens(Source):
    predictor: Predictor
    context: Context
    remaining: int

    def probabilities(self) -> Floats:
        return self.predictor.top(self.context) if self.remaining > 0 else END

    def sparse_probabilities(self) -> tuple[Ints | None, Floats]:
        if self.remaining <= 0:
            return None, END
        tokens, masses = self.predictor.top_row(self.context)
        return tokens if len(tokens) < self.predictor.size else None, masses

    def after(self, symbol: int) -> Source:
        if not 0 <= symbol < self.predictor.size:
            raise McgError(f"token {symbol} is not in the model's vocabulary")
        context = self.predictor.extend(self.context, symbol)
        return _TopTokens(self.predictor, context, self.remaining - 1)

    def expecting(self, symbols: Sequence[int]) -> Source:
        return _TopTokens(self.predictor, self.context.expecting(symbols), self.remaining)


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
    if prior == f"{BYTES}:int8":
        raise McgError("uniform bytes have no weights to round; leave out :int8")
    return LanguageModel(DEFAULT_MODEL if prior is None else prior, **settings)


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
    if (
        model
        and ours["fingerprint"] != description["fingerprint"]
        and model.predictor.checkpoint.weights_fingerprint == description.get("weights")
    ):
        del ours["fingerprint"]
    return next((key for key, value in ours.items() if value != description.get(key)), None)


def prior_settings(description: dict[str, Any]) -> dict[str, Any]:
    """Return the options that rebuild a described prior."""
    return {key: description[key] for key in _SETTINGS if key in description}
