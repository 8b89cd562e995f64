"""Robust text from any model in transformers' `generate`.

The processor samples each token itself, and leaves `generate` no other choice. But `generate` runs
a user's processors before its own temperature, top k and top p, which would then have no effect. It
tells a processor nothing of those, or of beams. So the processor finds them in the calling frames,
applies the warpers first, and refuses what it cannot follow. PyTorch is imported only on use.
"""

import inspect
import random
import warnings
from collections.abc import Callable
from itertools import dropwhile
from types import FrameType
from typing import Any

import numpy as np

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import Key, Message
from mcg.codes.spinal import LabelledEncoder
from mcg.priors.models import Vocabulary, vocabulary_of
from mcg.stego.robust._format import code_of, pack
from mcg.stego.robust._sampler import Sampler

_Processor = Callable[[Any, Any], Any]  # From token ids and logits to logits.
_STATELESS = ("Warper", "LogitNormalization")  # How the names of the sampling steps' classes end.


def logits_processor(message: Message, key: Key | PathLike, tokenizer: Any) -> _Processor:
    """Return a processor with which transformers' `generate` writes robust text.

    Pass it last, as in `generate(..., do_sample=True, logits_processor=[processor])`. Every text of
    a batch carries the message, and follows `generate`'s temperature, top k and other settings.
    `torch.manual_seed` fixes the texts. One processor serves one call at a time.

    It cannot keep a text from ending too soon, so set `min_new_tokens`, and check each text with
    `reveal(text, key, model=tokenizer, robust=True)`.

    Args:
        message: Up to 64 bytes.
        key: A `Key` or its file.
        tokenizer: The model's, from transformers or tokenizers.
    """
    return _RobustProcessor(LabelledEncoder(code_of(key), pack(message)), vocabulary_of(tokenizer))


class _RobustProcessor:
    """Keeps a sampler for each row. Those ignore the prompt, and so its padding too."""

    def __init__(self, encoder: LabelledEncoder, vocabulary: Vocabulary) -> None:
        self._encoder, self._vocabulary = encoder, vocabulary
        self._samplers: list[Sampler] = []
        self._last_ids: Any = None  # Those of the previous call, shape (batch, length).

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        """Return logits, shape (batch, vocabulary), that allow one token in each row."""
        import torch

        for warper in self._later_warpers():
            scores = warper(input_ids, scores)
        ids = input_ids.cpu()
        if self._last_ids is None or not torch.equal(ids[:, :-1], self._last_ids):
            self._start(torch.randint(2**62, (len(ids),)).tolist(), scores.shape[1])
        self._last_ids = ids.clone()
        rows = scores.detach().cpu().double().softmax(dim=1).numpy()
        if not np.isfinite(rows).all():
            raise McgError("the language model gave NaN or infinite logits")
        chosen = [[each.sample(row)] for each, row in zip(self._samplers, rows, strict=True)]
        return torch.full_like(scores, -torch.inf).scatter(1, input_ids.new_tensor(chosen), 0.0)

    def _start(self, seeds: list[int], size: int) -> None:
        if size != len(self._vocabulary.pieces):  # Models often have a few logits to spare.
            self._vocabulary = self._vocabulary.resized(size)
        self._samplers = [
            Sampler(self._encoder, self._vocabulary, random.Random(seed).random) for seed in seeds
        ]

    def _later_warpers(self) -> list[_Processor]:
        """Return what `generate` will run after this. In a user's own loop, that is nothing."""
        frame = inspect.currentframe()
        while frame and not _is_decoding_loop(frame):
            frame = frame.f_back
        if frame is None:
            return []
        config, processors = frame.f_locals["generation_config"], frame.f_locals["logits_processor"]
        is_assisted = config.is_assistant or frame.f_code.co_name == "_assisted_decoding"
        if (config.num_beams or 1) > 1 or is_assisted:
            raise McgError(
                "robust text is sampled one token after another, so it works with neither beam "
                "search nor assisted decoding; use do_sample=True and num_beams=1"
            )
        if not config.do_sample:
            warnings.warn(
                "robust text is always sampled, and without do_sample=True no temperature, top k "
                "or top p applies to it",
                stacklevel=1,
            )
        later = list(dropwhile(lambda each: each is not self, processors))
        # Those after this are run twice, so they must keep no state.
        if not later or not all(type(each).__name__.endswith(_STATELESS) for each in later[1:]):
            raise McgError(
                "the processor for robust text must itself be the last in logits_processor, and "
                "cannot be combined with a watermarking_config"
            )
        return later[1:]


def _is_decoding_loop(frame: FrameType) -> bool:
    is_theirs = frame.f_globals.get("__name__", "").startswith("transformers")
    return is_theirs and {"generation_config", "logits_processor"} <= {*frame.f_code.co_varnames}
