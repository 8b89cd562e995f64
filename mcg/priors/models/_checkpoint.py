"""Loading a model and its tokenizer, once per process."""

import hashlib
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from mcg._portable import snapped_softmax
from mcg._utils.errors import McgError, first_line
from mcg._utils.files import note_inputs
from mcg._utils.progress import activity
from mcg.priors.models._cache import digest_of
from mcg.priors.models._causal_lm import CausalLM
from mcg.priors.models._files import CONFIG, UnusableModelError, folder_fault, setting
from mcg.priors.models._folder import ModelParts, needs_no_transformers, read_folder
from mcg.priors.models._hub import find_on_disk, locate, pinned_model, split_precision
from mcg.priors.models._threads import process_lock
from mcg.priors.models._tokenizer import Vocabulary


@dataclass(frozen=True)
class Checkpoint:
    """A language model and its tokenizer.

    Attributes:
        path: The folder or GGUF file.
        network: Gives logits.
        vocabulary: Gives each token's bytes.
        start: The token that begins a text.
        ends: The tokens that end one.
        hub_id: The hub's name for it, if it came from there.
    """

    path: Path
    network: CausalLM
    vocabulary: Vocabulary
    start: int
    ends: list[int]
    hub_id: str | None

    @classmethod
    def of(cls, path: Path, parts: ModelParts, hub_id: str | None) -> "Checkpoint":
        """Assemble what was read from a model's files."""
        network, config, tokenizer = parts
        ends = _tokens(config.get("eos_token_id"), network.size)
        start = [*_tokens(config.get("bos_token_id"), network.size), *ends, 0][0]
        return cls(path, network, Vocabulary(tokenizer, network.size), start, ends, hub_id)

    @cached_property
    def fingerprint(self) -> str:
        """Hash the weight files, and one prediction, which covers the settings beside them."""
        if self.network.is_int8:  # No file holds these weights.
            return self.weights_fingerprint
        files = [self.path] if self.path.is_file() else sorted(self.path.glob("*.safetensors"))
        with activity("Checking the prior"):
            return self.fingerprint_of(map(digest_of, files))

    @cached_property
    def weights_fingerprint(self) -> str:
        """Do the same for the values of the weights, whichever files and names they have.

        So a copy from `save_pretrained` shares it, though that drops buffers and renames tensors.
        """
        if self.network.is_int8:
            return self.fingerprint_of([b"int8", *self.network.weight_digests()])
        if self.path.is_file():
            return self.fingerprint
        with activity("Checking the prior"):
            return self.fingerprint_of(self.network.weight_digests())

    def fingerprint_of(self, weight_digests: Iterable[bytes]) -> str:
        """Hash some hashes of weights together with the model's behaviour."""
        return hashlib.sha256(b"".join(weight_digests) + self._behaviour).hexdigest()[:16]

    @cached_property
    def _behaviour(self) -> bytes:
        """One prediction, the end tokens and the length of the context."""
        probe = (self.start, *range(self.network.size)[:2])
        logits = self.network.fork().logits(probe)[0]
        settings = repr((self.ends, self.network.stated_length))
        return snapped_softmax(logits).astype("<f8").tobytes() + settings.encode()


def load_checkpoint(name: str, ignored: Collection[str] = ()) -> Checkpoint:
    """Load the bundled model, a folder, a GGUF file or a hub id, any of them with `:int8`.

    The `ignored` files are no reason to refuse it.
    """
    model, int8 = split_precision(name)
    path = locate(model, ignored=ignored).absolute()
    try:
        fault = folder_fault(path, ignored) if path.is_dir() else None
        if fault:
            raise UnusableModelError(fault)
        files = [path] if path.is_file() else sorted(filter(Path.is_file, path.iterdir()))
        note_inputs(*files)
        state = tuple((file, file.stat().st_size, file.stat().st_mtime_ns) for file in files)
        # Threads that ask together get one copy.
        with activity("Loading the prior"), process_lock("loading"):
            checkpoint = _read(path, None if find_on_disk(model) else model, int8, state)
    except McgError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise McgError(f"cannot load the prior {name!r}: {first_line(error)}") from error
    if not checkpoint.network.is_causal or setting(path / CONFIG, "is_encoder_decoder"):
        warnings.warn(
            f"{name!r} is not a causal language model, so it was not trained to continue a text "
            "and predicts messages badly; a causal one, such as gpt2, takes far fewer bits",
            stacklevel=2,
        )
    return checkpoint


def is_safe_to_load(name: str) -> bool:
    """Say whether a file may choose this model: it is pinned, or on disk and needs no import."""
    try:
        model, int8 = split_precision(name)
        path = find_on_disk(model)
        return needs_no_transformers(path, int8) if path else pinned_model(model) is not None
    except Exception:
        return False


@lru_cache(maxsize=2)
def _read(path: Path, hub_id: str | None, int8: bool, _state: tuple[Any, ...]) -> Checkpoint:
    """`_state` is only part of the cache's key, so that changed files are read again."""
    if path.is_dir():
        return Checkpoint.of(path, read_folder(path, int8), hub_id)
    from mcg.priors.models._gguf import read_gguf

    return Checkpoint.of(path, read_gguf(path, int8), hub_id)


def _tokens(given: int | list[int] | None, size: int) -> list[int]:
    listed = given if isinstance(given, list) else [given]
    return [token for token in listed if token is not None and 0 <= token < size]
