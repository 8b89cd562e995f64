"""Any other causal language model, run by transformers wholly in float64."""

import inspect
from enum import IntEnum
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from mcg._portable import Floats
from mcg._utils.float64 import float64
from mcg.priors.models._causal_lm import MAX_CONTEXT, Cache, CausalLM, Tokens, agree
from mcg.priors.models._pretrained import quietly, save_model
from mcg.priors.models._tensors import digest_of_values
from mcg.priors.models._threads import process_lock


class Reuse(IntEnum):
    """How much computation one prediction may reuse from others, from the least to the most."""

    NOTHING = 0  # Later tokens change earlier logits, as in BERT.
    PASS = 1  # One pass scores many tokens, but the cache changes logits.
    STEP = 2  # The cache takes one more token at a time.
    CACHE = 3


class TransformersLM(CausalLM):
    """A context's logits are those of a pass over it alone, however they are asked for.

    Sender and receiver ask in different batches. In some architectures that changes the logits,
    so each model is tested, and reuses only as much as leaves its logits unchanged.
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
            self._choose_reuse()

    def save(self, folder: Path) -> None:
        """Write the settings and the weights."""
        save_model(self._model, folder)

    def weight_digests(self) -> list[bytes]:
        weights = self._model.parameters()
        return sorted({digest_of_values(weight.detach().numpy()) for weight in weights})

    def as_format_1(self) -> Self:
        """Format 1 always reuses the cache. Covers still decode, as both ends ask in one order."""
        if self.reuse is Reuse.CACHE and self.context_length == self.stated_length:
            return self
        other = self.fork()
        other.reuse, other.context_length = Reuse.CACHE, self.stated_length
        return other

    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats:
        if self.reuse is Reuse.NOTHING and count > 1:
            lengths = range(len(tokens) - count + 1, len(tokens) + 1)
            return np.vstack([self._forward(cache, tokens[:length], 0, 1) for length in lengths])
        needed = Reuse.STEP if len(tokens) - reusable == 1 else Reuse.CACHE
        options = {"logits_to_keep": count} if self._trims_logits else {}
        # Some models keep state in their layers, so passes take turns.
        with process_lock("transformers"), torch.inference_mode(), float64():
            if not (reusable and self.reuse >= needed and _rewind(cache.state, reusable)):
                cache.state, reusable = None, 0
            new = torch.tensor([tokens[reusable:]])
            output = self._model(new, cache=cache.state, use_cache=True, **options)
        cache.state = getattr(output, "cache", None)
        return output.logits[0, -count:].numpy()

    def _choose_reuse(self) -> None:
        # Past this length every position is encoded anew, which no short trial would show.
        rotation = self.config.get("rope_parameters") or {}
        switch = rotation.get("original_max_position_embeddings") or MAX_CONTEXT
        switches = rotation.get("rope_type") == "longrope" and switch < self.context_length
        for self.reuse in [Reuse.NOTHING] if switches else reversed(Reuse):
            try:
                if self._is_consistent():
                    self.is_causal = switches or self.reuse is not Reuse.NOTHING
                    return
            except Exception:
                if self.reuse is Reuse.NOTHING:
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
