"""Loading a model and its tokenizer, once per process."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from mcg._portable import snapped_softmax
from mcg._utils.errors import McgError, first_line
from mcg._utils.progress import activity
from mcg.priors.models._causal_lm import CausalLM
from mcg.priors.models._diagnosis import UnusableModelError, folder_fault
from mcg.priors.models._digests import digest_of
from mcg.priors.models._folder import needs_no_transformers, read_folder
from mcg.priors.models._gguf import read_gguf
from mcg.priors.models._hub import listed_digests
from mcg.priors.models._locate import find_on_disk, locate, split_precision
from mcg.priors.models._model_files import CONFIG, WEIGHTS, setting, weight_files
from mcg.priors.models._pinned import PINNED_MODELS, pinned_model
from mcg.priors.models._threads import process_lock
from mcg.priors.models._vocabulary import Vocabulary

# Format 1 took a tokenizer from any of these that lay beside a GGUF file.
_TOKENIZER_FILES = ("*token*", "vocab*", "merges.txt", "*.model", "tekken.json")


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

    @cached_property
    def fingerprint(self) -> str:
        """Hash the weight files, and one prediction, which covers the settings beside them."""
        if self.network.is_int8:  # No file holds these weights.
            return self.weights_fingerprint
        files = [self.path] if self.path.is_file() else sorted(self.path.glob("*.safetensors"))
        with activity("Checking the prior"):
            return self._fingerprint(map(digest_of, files))

    @cached_property
    def weights_fingerprint(self) -> str:
        """Do the same for the values of the weights, whichever files and names they have.

        So a copy from `save_pretrained` shares it, though that drops buffers and renames tensors.
        """
        if self.network.is_int8:
            return self._fingerprint([b"int8", *self.network.weight_digests()])
        if self.path.is_file():
            return self.fingerprint
        with activity("Checking the prior"):
            return self._fingerprint(self.network.weight_digests())

    def matches(self, fingerprint: str, weights_fingerprint: str | None) -> bool:
        """Say whether a sender's fingerprints are this model's. Older files have only the first."""
        return (
            fingerprint == self.fingerprint
            or weights_fingerprint == self.weights_fingerprint
            or fingerprint in self._fingerprints_of_copies()
        )

    def _fingerprints_of_copies(self) -> Iterator[str]:
        """Yield the `fingerprint` of other sets of files that have the same weights."""
        if self.network.is_int8:
            return
        if self.path.is_dir():
            yield self._fingerprint(digest_of(self.path / name) for name in weight_files(self.path))
        for model in PINNED_MODELS:
            if self.weights_fingerprint == model.weights:
                yield self._fingerprint([bytes.fromhex(model.files[WEIGHTS])])
        if self.hub_id:
            with suppress(Exception):  # Without the hub, there is just one fewer to offer.
                yield self._fingerprint(listed_digests(self.hub_id.partition("@")[0], self.path))

    @cached_property
    def as_format_1(self) -> "Checkpoint | None":
        """The same files as format 1 reads them, if that differs.

        Format 1 also takes a tokenizer that lies beside a GGUF file, in place of the file's own.
        """
        network, vocabulary = self.network.as_format_1(), self.vocabulary
        if self.path.is_file() and any(any(self.path.parent.glob(n)) for n in _TOKENIZER_FILES):
            # If it cannot be read, nothing was sent with it either.
            with activity("Loading the tokenizer"), suppress(Exception):
                from mcg.priors.models._pretrained import load_tokenizer

                vocabulary = Vocabulary(load_tokenizer(self.path, neighbours=True), network.size)
        if network is self.network and vocabulary is self.vocabulary:
            return None
        return replace(self, network=network, vocabulary=vocabulary)

    def _fingerprint(self, weight_digests: Iterable[bytes]) -> str:
        return hashlib.sha256(b"".join(weight_digests) + self._behaviour).hexdigest()[:16]

    @cached_property
    def _behaviour(self) -> bytes:
        """One prediction, the end tokens and the length of the context."""
        probe = (self.start, *range(self.network.size)[:2])
        logits = self.network.fork().logits(probe)[0]
        settings = repr((self.ends, self.network.stated_length))
        return snapped_softmax(logits).astype("<f8").tobytes() + settings.encode()


def load_checkpoint(name: str) -> Checkpoint:
    """Load the bundled model, a folder, a GGUF file or a hub id, any of them with `:int8`."""
    model, int8 = split_precision(name)
    path = locate(model).absolute()
    try:
        fault = folder_fault(path) if path.is_dir() else None
        if fault:
            raise UnusableModelError(fault)
        files = [path] if path.is_file() else sorted(filter(Path.is_file, path.iterdir()))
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
    network, config, tokenizer = (read_gguf if path.is_file() else read_folder)(path, int8)
    ends = _tokens(config.get("eos_token_id"), network.size)
    start = [*_tokens(config.get("bos_token_id"), network.size), *ends, 0][0]
    return Checkpoint(path, network, Vocabulary(tokenizer, network.size), start, ends, hub_id)


def _tokens(given: int | list[int] | None, size: int) -> list[int]:
    listed = given if isinstance(given, list) else [given]
    return [token for token in listed if token is not None and 0 <= token < size]
