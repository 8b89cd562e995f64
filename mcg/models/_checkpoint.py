"""Loading a model and its tokenizer, once per process."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from mcg._errors import McgError, first_line
from mcg._progress import activity
from mcg.models._causal_lm import CausalLM
from mcg.models._folder import needs_no_transformers, read_folder
from mcg.models._gguf import read_gguf
from mcg.models._hub import digest_of, listed_digests, weight_files
from mcg.models._locate import find_on_disk, locate
from mcg.models._threads import process_lock
from mcg.models._vocabulary import Vocabulary
from mcg.portable import snapped_softmax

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
        files = [self.path] if self.path.is_file() else sorted(self.path.glob("*.safetensors"))
        with activity("Checking the prior"):
            return self._fingerprint(map(digest_of, files))

    def fingerprints(self) -> Iterator[str]:
        """Yield `fingerprint`, and then those of copies with fewer or more unused weight files."""
        yield self.fingerprint
        if self.path.is_dir():
            yield self._fingerprint(digest_of(self.path / name) for name in weight_files(self.path))
        if self.hub_id:
            with suppress(Exception):  # Without the hub, there is just one fewer to offer.
                yield self._fingerprint(listed_digests(self.hub_id, self.path))

    @cached_property
    def as_format_1(self) -> "Checkpoint | None":
        """The same files as format 1 reads them, if that differs.

        Format 1 also takes a tokenizer that lies beside a GGUF file, in place of the file's own.
        """
        network, vocabulary = self.network.as_format_1(), self.vocabulary
        if self.path.is_file() and any(any(self.path.parent.glob(n)) for n in _TOKENIZER_FILES):
            # If it cannot be read, nothing was sent with it either.
            with activity("Loading the tokenizer"), suppress(Exception):
                from mcg.models._pretrained import load_tokenizer

                vocabulary = Vocabulary(load_tokenizer(self.path, neighbours=True), network.size)
        if network is self.network and vocabulary is self.vocabulary:
            return None
        return replace(self, network=network, vocabulary=vocabulary)

    def _fingerprint(self, weight_digests: Iterable[bytes]) -> str:
        digest = hashlib.sha256(b"".join(weight_digests))
        probe = (self.start, *range(self.network.size)[:2])
        logits = self.network.fork().logits(probe)[0]
        digest.update(snapped_softmax(logits).astype("<f8").tobytes())
        digest.update(repr((self.ends, self.network.stated_length)).encode())
        return digest.hexdigest()[:16]


def load_checkpoint(name: str) -> Checkpoint:
    """Load the bundled model, a folder, a GGUF file or a hub id."""
    path = locate(name).absolute()
    try:
        files = [path] if path.is_file() else sorted(filter(Path.is_file, path.iterdir()))
        state = tuple((file, file.stat().st_size, file.stat().st_mtime_ns) for file in files)
        # Threads that ask together get one copy.
        with activity("Loading the prior"), process_lock("loading"):
            return _read(path, None if find_on_disk(name) else name, state)
    except McgError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise McgError(f"cannot load the prior {name!r}: {first_line(error)}") from error


def is_plain_data(name: str) -> bool:
    """Say whether a model is on disk, and can be loaded with no import or download."""
    try:
        path = find_on_disk(name)
        return bool(path and needs_no_transformers(path))
    except Exception:
        return False


@lru_cache(maxsize=2)
def _read(path: Path, hub_id: str | None, _state: tuple[Any, ...]) -> Checkpoint:
    network, config, tokenizer = read_gguf(path) if path.is_file() else read_folder(path)
    ends = _tokens(config.get("eos_token_id"), network.size)
    start = [*_tokens(config.get("bos_token_id"), network.size), *ends, 0][0]
    return Checkpoint(path, network, Vocabulary(tokenizer, network.size), start, ends, hub_id)


def _tokens(setting: int | list[int] | None, size: int) -> list[int]:
    listed = setting if isinstance(setting, list) else [setting]
    return [token for token in listed if token is not None and 0 <= token < size]
