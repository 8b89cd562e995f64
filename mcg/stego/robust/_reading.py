"""Reading robust text, with a tokenizer and no model."""

import os
from typing import Any

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg._utils.progress import activity
from mcg.codes import Key, Message
from mcg.codes.spinal import read_labelled
from mcg.priors import BYTES, LanguageModel
from mcg.priors.models import DEFAULT_MODEL, Vocabulary, load_vocabulary, vocabulary_of
from mcg.stego.robust._format import code_of, unpack
from mcg.stego.robust._observing import observe


def read_robust(text: str, key: Key | PathLike | None, model: Any) -> Message:
    """Return the verified message in a text. `model` may also be a tokenizer."""
    code, vocabulary = code_of(key), _vocabulary(model)
    with activity("Searching the text"):
        block = read_labelled(code, observe(text, code, vocabulary))
    if block is None:
        raise McgError(
            "no message found: the text holds none that was hidden with --robust, too little of it "
            "is left unedited, or the key or the model's tokenizer differs from the sender's"
        )
    return unpack(block)


def _vocabulary(model: Any) -> Vocabulary:
    if isinstance(model, LanguageModel):
        return model.predictor.vocabulary
    if not isinstance(model, str | os.PathLike | None):
        return vocabulary_of(model)
    if model == BYTES:
        raise McgError("the cover must be a language model, not bytes")
    return load_vocabulary(DEFAULT_MODEL if model is None else os.fspath(model))
