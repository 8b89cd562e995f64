"""Unpacking a GGUF file once, into a model folder in the user's cache.

Transformers takes far longer to unpack one than a message takes to send.
"""

import hashlib
import json
import os
import shutil
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, cast

from tokenizers import Tokenizer

from mcg._files import atomic_folder, cache_folder
from mcg.models._causal_lm import agree
from mcg.models._folder import ModelParts, read_with_transformers
from mcg.models._model_files import CONFIG, TOKENIZER, WEIGHTS, digest_of
from mcg.models.compiled import Llama

if TYPE_CHECKING:
    from mcg.models._transformers import TransformersLM

# Holds the hash of a copy's other files, so that a damaged copy is noticed.
_CHECKSUM_FILE = "sha256"
# The cache keeps this many copies, those that were used last.
_KEPT_MODELS = 3
# A copy's logits are compared with the original's on a text of this many tokens.
_PROBE_TOKENS = 8


def read_gguf(path: Path) -> ModelParts:
    """Load a GGUF file. A copy that is missing, damaged or out of reach costs only time."""
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise ValueError("it is neither a model folder nor a GGUF file")
    cache = cache_folder()
    if cache is None:
        return read_with_transformers(path)
    folder = cache / "gguf" / f"{digest_of(path).hex()[:32]}-{version('transformers')}"
    with suppress(Exception):
        if (folder / _CHECKSUM_FILE).read_bytes() == _checksum(folder):
            with suppress(OSError):
                os.utime(folder)
            return _read_copy(folder)
    original = read_with_transformers(path)
    with suppress(Exception):
        return _cache_copy(original, folder)
    return original


def _read_copy(folder: Path) -> ModelParts:
    config = json.loads((folder / CONFIG).read_bytes())
    if Llama.supports(folder, config):
        return ModelParts(
            Llama(folder, config), config, Tokenizer.from_file(str(folder / TOKENIZER))
        )
    return read_with_transformers(folder)


def _cache_copy(original: ModelParts, folder: Path) -> ModelParts:
    """Write a copy, and return it as later runs will read it. One that differs is not kept."""
    folder.parent.mkdir(exist_ok=True)
    by_last_use = sorted(folder.parent.iterdir(), key=lambda other: other.stat().st_mtime)
    for unwanted in [folder, *by_last_use[: 1 - _KEPT_MODELS]]:
        shutil.rmtree(unwanted, ignore_errors=True)
    with atomic_folder(folder) as draft:
        cast("TransformersLM", original.network).save(draft)
        original.tokenizer.save(str(draft / TOKENIZER))
        copy = _read_copy(draft)
        probe = tuple(range(min(_PROBE_TOKENS, copy.network.context_length, copy.network.size)))
        if not agree(*(each.network.fork().logits(probe, len(probe)) for each in (copy, original))):
            raise ValueError("the copy's logits differ")
        (draft / _CHECKSUM_FILE).write_bytes(_checksum(draft))
    return copy


def _checksum(folder: Path) -> bytes:
    digests = (digest_of(folder / name) for name in (CONFIG, TOKENIZER, WEIGHTS))
    return hashlib.sha256(b"".join(digests)).hexdigest().encode()
