"""Next-token probabilities for texts of any length, remembered and batched."""

from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from mcg._errors import McgError
from mcg.coupling._portable import Floats, kernel, snapped_softmax, total
from mcg.priors._checkpoint import Checkpoint
from mcg.priors._network import Tokens

_BATCH = 32
_REMEMBERED_FLOATS = 2**23


class Predictor:
    """A checkpoint with a prompt and a temperature.

    A context is the prompt and the latest tokens. When it is full, the older half of those go.

    Attributes:
        opening: The context before the first token.
    """

    def __init__(self, checkpoint: Checkpoint, prompt: str, temperature: float) -> None:
        self._network = checkpoint.network.fork()
        self._temperature = temperature
        self.opening: Tokens = (checkpoint.start, *checkpoint.vocabulary.prompt(prompt))
        self._kept = (self._network.context_length - len(self.opening)) // 2
        if self._kept < 1:
            raise McgError(
                f"the prompt has {len(self.opening) - 1} tokens, which leaves no room in the "
                f"model's context of {self._network.context_length}"
            )
        if max(self.opening) >= self._network.size:
            raise McgError("the tokenizer has tokens that the model lacks")
        self._memory: OrderedDict[Tokens, Floats] = OrderedDict()
        self._capacity = max(_REMEMBERED_FLOATS // self._network.size, 2 * _BATCH)

    def extend(self, context: Tokens, token: int) -> Tokens:
        """Return the context after one more token."""
        if len(context) < self._network.context_length:
            return (*context, token)
        return self.opening + (*context, token)[-self._kept :]

    def probabilities(self, context: Tokens, ahead: Sequence[int] = (), start: int = 0) -> Floats:
        """Return the next token's distribution, of shape (vocabulary,).

        `ahead[start:]` are the tokens that are expected next, to be scored in the same pass.
        """
        if context not in self._memory:
            room = min(_BATCH - 1, self._network.context_length - len(context))
            tokens = (*context, *ahead[start : start + room])
            rows = self._network.logits(tokens, len(tokens) - len(context) + 1)
            if not np.isfinite(rows.max()):
                raise McgError("the language model gave NaN or infinite logits")
            for length, logits in enumerate(rows, len(context)):
                self._memory[tokens[:length]] = snapped_softmax(logits / self._temperature)
        self._memory.move_to_end(context)
        while len(self._memory) > self._capacity:
            self._memory.popitem(last=False)
        return self._memory[context]


def keep_top(masses: Floats, count: int | None) -> Floats:
    """Return a copy with all but the `count` largest masses zeroed. Ties go to the lower index."""
    if count is None or count >= len(masses):
        return masses.copy()
    return _keep_from(masses, np.partition(masses, -count)[-count], count)


def normalised(masses: Floats) -> Floats:
    """Scale masses to sum to one."""
    return masses / total(masses)


@kernel
def _keep_from(masses: Floats, least: float, count: int) -> Floats:
    kept = np.zeros(len(masses))
    for index, mass in enumerate(masses):
        if mass > least:
            kept[index] = mass
            count -= 1
    for index, mass in enumerate(masses):
        if mass == least and count:
            kept[index] = mass
            count -= 1
    return kept
