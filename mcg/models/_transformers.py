"""Any other causal language model, run by transformers wholly in float64."""

import inspect
from enum import IntEnum
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from mcg._float64 import float64
from mcg.models._network import MAX_CONTEXT, Cache, Network, Tokens, agree
from mcg.models._pretrained import quietly, save_model
from mcg.models._threads import process_lock
from mcg.portable import Floats


class Sharing(IntEnum):
    """How much work one prediction may share with others, from the least to the most."""

    NOTHING = 0  # Later tokens change earlier logits, as in BERT.
    PASS = 1  # One pass scores many tokens, but the cache changes logits.
    STEP = 2  # The cache takes one more token at a time.
    CACHE = 3


class TransformersNetwork(Network):
    """A context's logits are those of a pass over it alone, however they are asked for.

    Sender and receiver ask in different batches. Not every architecture hides that, so each is
    tried, and it shares only as much work as leaves its logits alone.
    """

    def __init__(self, model: Any) -> None:
        config = model.config.get_text_config()
        positions = getattr(config, "max_position_embeddings", None)
        super().__init__(config.vocab_size, positions or MAX_CONTEXT)
        self.config: dict[str, Any] = config.to_dict()
        self._model = model
        self._trims_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        for name, table in model.named_modules():  # RoBERTa counts from its padding token.
            if name.endswith("position_embeddings") and getattr(table, "padding_idx", None):
                usable = len(table.weight) - table.padding_idx - 1
                self.context_length = min(self.context_length, usable)
        with quietly():
            self._choose_sharing()

    def save(self, folder: Path) -> None:
        """Write the settings and the weights."""
        save_model(self._model, folder)

    def misread(self) -> Self:
        """Format 1 always shares the cache. Both ends of a cover ask alike, so it could be read."""
        if self.sharing is Sharing.CACHE and self.context_length == self.stated_length:
            return self
        twin = self.fork()
        twin.sharing, twin.context_length = Sharing.CACHE, self.stated_length
        return twin

    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats:
        if self.sharing is Sharing.NOTHING and count > 1:
            lengths = range(len(tokens) - count + 1, len(tokens) + 1)
            return np.vstack([self._forward(cache, tokens[:length], 0, 1) for length in lengths])
        needed = Sharing.STEP if len(tokens) - reusable == 1 else Sharing.CACHE
        options = {"logits_to_keep": count} if self._trims_logits else {}
        # Some models keep state in their layers, so passes take turns.
        with process_lock("transformers"), torch.inference_mode(), float64():
            if not (reusable and self.sharing >= needed and _rewind(cache.state, reusable)):
                cache.state, reusable = None, 0
            new = torch.tensor([tokens[reusable:]])
            output = self._model(new, cache=cache.state, use_cache=True, **options)
        cache.state = getattr(output, "cache", None)
        return output.logits[0, -count:].numpy()

    def _choose_sharing(self) -> None:
        # Past this length every position is encoded anew, which no short trial would show.
        rotation = self.config.get("rope_parameters") or {}
        switch = rotation.get("original_max_position_embeddings") or MAX_CONTEXT
        switches = rotation.get("rope_type") == "longrope" and switch < self.context_length
        for self.sharing in [Sharing.NOTHING] if switches else reversed(Sharing):
            try:
                if self._is_consistent():
                    return
            except Exception:
                if self.sharing is Sharing.NOTHING:
                    raise
        raise ValueError("it gives different logits each time, so nobody could read a message")

    def _is_consistent(self) -> bool:
        """Compare one long pass with a batch, a step, a jump and a step back."""
        padding = self.config.get("pad_token_id") or 0
        text = tuple(token % self.size for token in (17, 5, padding, 311, 42, 9, 108, 64))
        text = text[: self.context_length]
        expected, ours = self.fork().logits(text, len(text)), self.fork()
        for length, count in [(3, 3), (4, 1), (7, 3), (6, 1)]:
            if length > len(text):
                continue
            found, wanted = ours.logits(text[:length], count), expected[length - count : length]
            if not agree(found, wanted):
                return False
            if length == 3:  # Another text must leave no trace.
                self.fork().logits(text[::-1][:2])
        return True


def _rewind(state: Any, length: int) -> bool:
    """Crop a cache, or say that it must be rebuilt, as recurrent models' must."""
    try:
        surplus = state.get_seq_length() - length
        if surplus and not state.is_croppable:
            return False
        if surplus:
            state.crop(-surplus)
    except (AttributeError, RuntimeError, ValueError):
        return False
    return True
