"""Loading a model's tokenizer alone, for a reader that never runs the model."""

import copy
from functools import lru_cache
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from mcg._utils.errors import McgError, first_line
from mcg._utils.progress import activity
from mcg.priors.models._folder import read_tokenizer
from mcg.priors.models._locate import locate, split_precision
from mcg.priors.models._model_files import TOKENIZER
from mcg.priors.models._vocabulary import Vocabulary


def load_vocabulary(name: str) -> Vocabulary:
    """Load the tokenizer of any model that `load_checkpoint` takes. No weights are downloaded."""
    path = locate(split_precision(name)[0], weights=False).absolute()
    try:
        with activity("Loading the tokenizer"):
            source = path / TOKENIZER if (path / TOKENIZER).is_file() else path
            return _read(path, source.stat().st_mtime_ns)
    except McgError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise McgError(f"cannot load the tokenizer of {name!r}: {first_line(error)}") from error


def vocabulary_of(tokenizer: Any) -> Vocabulary:
    """Wrap a tokenizer of the library transformers or tokenizers, and leave it unchanged."""
    backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
    if not isinstance(backend, Tokenizer):
        raise TypeError(
            "a tokenizer must be a tokenizers.Tokenizer, or one of transformers that has a "
            f"backend_tokenizer, and not {type(tokenizer).__name__}"
        )
    return _whole_vocabulary(copy.deepcopy(backend))


@lru_cache(maxsize=2)
def _read(path: Path, _modified: int) -> Vocabulary:
    """`_modified` is only part of the cache's key, so that a changed file is read again."""
    return _whole_vocabulary(read_tokenizer(path))


def _whole_vocabulary(tokenizer: Tokenizer) -> Vocabulary:
    return Vocabulary(tokenizer, max(tokenizer.get_vocab().values()) + 1)
