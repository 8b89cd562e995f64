"""Predicting many short texts together, as the environments of a vector need."""

from collections.abc import Sequence

from mcg.priors.models._causal_lm import Cache, Tokens
from mcg.priors.models._lockstep import batched
from mcg.priors.models._predictor import Context, Predictor, TopRow
from mcg.priors.models._snapped import snap, softmax


class SharedPredictor(Predictor):
    """Gives a `Predictor`'s top-k distributions from one cache, so no text repeats another's work.

    It is for one thread, and the loops which that thread runs under `in_lockstep`.
    """

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(
            predictor.checkpoint,
            predictor.prompt,
            predictor.temperature,
            predictor.top_k,
            predictor.top_p,
        )
        self._keys_and_values = Cache()
        self._shared_rows = self._top_rows.value

    def batch_size(self, length: int) -> int:
        """Return how many texts of `length` tokens are worth predicting at once."""
        window = min(len(self.start.tokens) + length, self._network.context_length)
        cached_texts = self._shared_rows.capacity // (2 * length)
        return max(min(self._network.shared_batch_size(window), cached_texts), 1)

    def top_row(self, context: Context) -> TopRow:
        if context.tokens in self._shared_rows:
            return self._shared_rows.use(context.tokens)
        return batched(self.top_rows, context.tokens)

    def top_rows(self, windows: Sequence[Tokens]) -> list[TopRow]:
        """Return `top_row` for the tokens of each of several contexts, in one forward pass."""
        cache = self._shared_rows
        rows = {window: cache.use(window) for window in windows if window in cache}
        missing = [window for window in dict.fromkeys(windows) if window not in rows]
        if missing:
            logits = self._network.next_logits(missing, self._keys_and_values)
            for window, row in zip(missing, logits, strict=True):
                cache[window] = self._cut(softmax(snap(row, self.temperature)))
                rows[window] = cache.use(window)
        return [rows[window] for window in windows]
