"""A language model as a distribution over messages or cover texts."""

import math
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.coupling._marginals import Marginal
from mcg.coupling._portable import Floats
from mcg.coupling._source import END, Source
from mcg.priors._checkpoint import load_checkpoint
from mcg.priors._locate import DEFAULT_MODEL
from mcg.priors._predictor import Place, Predictor


class LanguageModel(Marginal):
    """A causal language model whose probabilities are the same on every machine.

    As a marginal it gives sequences of `length` token ids, each from the `top_k` likeliest. As a
    game's prior it sends any message: tokens outside the top k go through an escape.

    Args:
        model: The bundled "english", a transformers folder, a GGUF file or a hub id such as "gpt2".
        prompt: Text that comes before the first token.
        temperature: Divides the logits.
        top_k: How many tokens may follow a prefix. None allows them all.
        length: The number of tokens in a sequence, when used as a marginal.
        seed: Fixes `sample`.
    """

    def __init__(
        self,
        model: PathLike = DEFAULT_MODEL,
        *,
        prompt: str = "",
        temperature: float = 1.0,
        top_k: int | None = 50,
        length: int = 100,
        seed: int | None = None,
    ) -> None:
        if not 1e-3 <= temperature < math.inf:
            raise McgError(f"temperature must be finite and at least 0.001, not {temperature}")
        if top_k is not None and top_k < 1:
            raise McgError(f"top_k must be at least 1, not {top_k}")
        if length < 1:
            raise McgError(f"length must be at least 1, not {length}")
        super().__init__(seed)
        self.length = length
        self._name = os.fspath(model)
        self._prompt = prompt
        self._temperature = float(temperature)
        self._top_k = top_k and operator.index(top_k)
        self._checkpoint = load_checkpoint(self._name)
        self._vocabulary = self._checkpoint.vocabulary
        self._size = self._checkpoint.network.size
        self.branching_factor = min(self._top_k or self._size, self._size)
        self._predictor = self._new_predictor()

    def is_terminal(self, prefix: Sequence[int]) -> bool:
        """Say whether `prefix` has all `length` tokens."""
        return len(prefix) >= self.length

    def decode(self, tokens: Sequence[int]) -> str:
        """Return the text of token ids, for display. Special tokens show as nothing."""
        return self._vocabulary.join(list(tokens)).decode(errors="replace")

    def _new_predictor(self) -> Predictor:
        return Predictor(self._checkpoint, self._prompt, self._temperature, self.branching_factor)

    def _source_after(self, prefix: Sequence[int]) -> Source:
        node: Source = _TopTokens(self, self._predictor.opening, self.length)
        for token in prefix:
            node = node.after(int(token))
        return node

    def _assumed_components(self) -> list[Floats]:
        """FIMEC cannot hold this prior, so it takes the paper's baseline: uniform tokens."""
        return [np.full(self._size, 1 / self._size)] * self.length


@dataclass(frozen=True, slots=True)
class _TopTokens(Source):
    model: LanguageModel
    place: Place
    remaining: int

    def probabilities(self) -> Floats:
        return self.model._predictor.top(self.place) if self.remaining > 0 else END

    def after(self, symbol: int) -> Source:
        if not 0 <= symbol < self.model._size:
            raise McgError(f"token {symbol} is not in the model's vocabulary")
        place = self.model._predictor.extend(self.place, symbol)
        return _TopTokens(self.model, place, self.remaining - 1)

    def expecting(self, symbols: Sequence[int]) -> Source:
        return _TopTokens(self.model, self.place.expecting(symbols), self.remaining)
