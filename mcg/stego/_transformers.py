"""Robust text from any model in transformers' `generate`.

The processor samples each token itself, and leaves `generate` no other choice. But `generate` runs
a user's processors before its own temperature, top k and top p, which would then have no effect. It
tells a processor nothing of those, or of beams. So the processor finds them in the calling frames,
applies the warpers first, and refuses what it cannot follow. PyTorch is imported only on use.
"""

import inspect
import traceback
from collections.abc import Callable
from itertools import dropwhile
from types import FrameType
from typing import Any

import numpy as np

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import Key, Message
from mcg.codes.spinal import LabelledCode, LabelledEncoder, MessageBlock
from mcg.priors.models import Vocabulary, vocabulary_of
from mcg.stego._robust import Sampler, pack, secret_of

_Processor = Callable[[Any, Any], Any]  # From token ids and logits to logits.
_STATELESS = ("Warper", "LogitNormalization")  # How the names of the sampling steps' classes end.


def logits_processor(message: Message, key: Key | PathLike, tokenizer: Any) -> _Processor:
    """Return a processor with which transformers' `generate` writes robust text.

    Pass it last, as in `generate(..., do_sample=True, logits_processor=[processor])`. Every text of
    a batch carries the message, and follows `generate`'s temperature, top k and other settings.
    Each has a fresh nonce, so no seed repeats it. One processor serves one call at a time.

    It cannot keep a text from ending too soon, so set `min_new_tokens`, and check each text with
    `reveal(text, key, model=tokenizer, robust=True)`.

    Args:
        message: Up to 64 bytes.
        key: A `Key` or its file.
        tokenizer: The model's, from transformers or tokenizers.
    """
    return _RobustProcessor(LabelledCode(secret_of(key)), pack(message), vocabulary_of(tokenizer))


class _RobustProcessor:
    """Keeps a sampler for each row. Those ignore the prompt, and so its padding too."""

    def __init__(self, code: LabelledCode, block: MessageBlock, vocabulary: Vocabulary) -> None:
        self._code, self._block, self._vocabulary = code, block, vocabulary
        self._samplers: list[Sampler] = []
        self._last_ids: Any = None  # Those of the previous call, shape (batch, length).

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        """Return logits, shape (batch, vocabulary), that allow one token in each row."""
        import torch

        for warper in self._later_warpers():
            scores = warper(input_ids, scores)
        ids = input_ids.cpu()
        if self._last_ids is None or not torch.equal(ids[:, :-1], self._last_ids):
            self._start(*scores.shape)
        self._last_ids = ids.clone()
        rows = scores.detach().cpu().double().softmax(dim=1).numpy()
        if not np.isfinite(rows).all():
            raise McgError("the language model gave NaN or infinite logits")
        chosen = [[each.sample(row)] for each, row in zip(self._samplers, rows, strict=True)]
        return torch.full_like(scores, -torch.inf).scatter(1, input_ids.new_tensor(chosen), 0.0)

    def _start(self, rows: int, size: int) -> None:
        if size != len(self._vocabulary.pieces):  # Models often have a few logits to spare.
            self._vocabulary = self._vocabulary.resized(size)
        self._samplers = [
            Sampler(LabelledEncoder(self._code, self._block), self._vocabulary) for _ in range(rows)
        ]

    def _later_warpers(self) -> list[_Processor]:
        """Return what `generate` will run after this. In a user's own loop, that is nothing."""
        processors = _processors_of_generate()
        if processors is None:
            return []
        later = list(dropwhile(lambda each: each is not self, processors))
        # Those after this are run twice, so they must keep no state.
        if not later or not all(type(each).__name__.endswith(_STATELESS) for each in later[1:]):
            raise McgError(
                "the processor for robust text must itself be the last in logits_processor, and "
                "cannot be combined with a watermarking_config"
            )
        return later[1:]


def _processors_of_generate() -> list[_Processor] | None:
    """Return all that the calling `generate` runs, if there is one and it samples plainly."""
    stack = traceback.walk_stack(inspect.currentframe())
    frames = [frame for frame, _ in stack if _is_generating(frame)]  # The nearest comes first.
    if not frames:
        return None
    loops, names = [frame.f_code.co_name for frame in frames], frames[0].f_locals
    config = names.get("generation_config")
    if "_beam_search" in loops or "_assisted_decoding" in loops:
        raise McgError(
            "robust text is sampled one token after another, so it works with neither beam "
            "search nor assisted decoding; use do_sample=True and num_beams=1"
        )
    if loops[0] != "_sample" or config is None or "logits_processor" not in names:
        raise McgError(
            "the processor for robust text cannot see how this call of generate samples, so it "
            "cannot follow its settings; leave out custom_generate and continuous batching, or "
            "call the processor last in a loop of your own"
        )
    if not config.do_sample:
        raise McgError("robust text is always sampled; pass do_sample=True to generate")
    return names["logits_processor"]


def _is_generating(frame: FrameType) -> bool:
    """Say whether a frame is part of a `generate`. A list of processors serves any loop."""
    module = frame.f_globals.get("__name__", "")
    if module.startswith("transformers.generation."):
        return not module.endswith(".logits_process")
    # Some models have a loop of their own, and those from a hub are in `transformers_modules`.
    has_loop = frame.f_code.co_name == "generate" or "logits_processor" in frame.f_code.co_varnames
    return module.startswith("transformers") and has_loop
