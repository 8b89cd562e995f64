"""Downloading only the needed files of a model from the Hugging Face hub."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

CONFIG, WEIGHTS, TOKENIZER = "config.json", "model.safetensors", "tokenizer.json"
_INDEX = f"{WEIGHTS}.index.json"
# Without a tokenizer.json, transformers converts one of these sets, with the settings beside it.
_VOCABULARIES = [["vocab.json", "merges.txt"], ["vocab.txt"], ["*.model"], ["tekken.json"]]
_SETTINGS = ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"]


def snapshot(name: str) -> Path:
    """Return a model's folder in the hub's cache. The hub is asked only if a file is missing."""
    from huggingface_hub import hf_hub_download, snapshot_download

    try:
        folder = Path(snapshot_download(name, allow_patterns=[], local_files_only=True))
    except (OSError, ValueError):
        _connect(name)
        folder = Path(hf_hub_download(name, CONFIG)).parent
    if not _is_complete(folder):
        listed = list(_listing(name, folder))
        for file in _needed_files(folder, listed):
            if file in listed:  # At the cached commit, so that no two versions mix.
                hf_hub_download(name, file, revision=folder.name)
    return folder


def weight_files(folder: Path) -> list[str]:
    """Return the names of the weight files that are loaded, in transformers' order of choice."""
    chosen = _setting(folder / CONFIG, "transformers_weights")
    if not chosen:
        chosen = _INDEX if (folder / _INDEX).is_file() else WEIGHTS
        chosen = WEIGHTS if (folder / WEIGHTS).is_file() else chosen
    return sorted(set((_setting(folder / chosen, "weight_map") or {"": chosen}).values()))


def listed_digests(name: str, folder: Path) -> list[bytes]:
    """Return the SHA-256 of every weight file that the hub has for a snapshot, in name order."""
    from huggingface_hub import hf_hub_download

    return [
        bytes.fromhex(entry.lfs.sha256)
        if entry.lfs
        else digest_of(Path(hf_hub_download(name, file, revision=folder.name)))
        for file, entry in sorted(_listing(name, folder).items())
        if file.endswith(".safetensors")
    ]


def digest_of(path: Path) -> bytes:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _is_complete(folder: Path) -> bool:
    def holds(patterns: list[str]) -> bool:
        return all(any(path.is_file() for path in folder.glob(pattern)) for pattern in patterns)

    has_weights = all((folder / file).is_file() for file in weight_files(folder))
    return has_weights and holds([CONFIG]) and any(map(holds, [[TOKENIZER], *_VOCABULARIES]))


def _needed_files(folder: Path, listed: list[str]) -> Iterator[str]:
    """Yield files in download order. Weights come last, so a partial download is incomplete."""
    yield CONFIG
    if TOKENIZER in listed:
        yield TOKENIZER
    else:
        for patterns in [_SETTINGS, *_VOCABULARIES]:
            yield from (file for file in listed if any(map(Path(file).match, patterns)))
    yield _setting(folder / CONFIG, "transformers_weights") or (
        WEIGHTS if WEIGHTS in listed else _INDEX
    )
    yield from weight_files(folder)


def _connect(name: str) -> Any:
    """Return a client, or fail at once. Its other calls keep retrying, and log each try."""
    from huggingface_hub import HfApi

    client = HfApi()
    client.repo_info(name)
    return client


def _listing(name: str, folder: Path) -> dict[str, Any]:
    """Map the names in the top folder of a snapshot's commit to the hub's entries."""
    entries = _connect(name).list_repo_tree(name, revision=folder.name)
    return {entry.path: entry for entry in entries if "/" not in entry.path}


def _setting(path: Path, key: str) -> Any:
    """A damaged file is left for the loader to report."""
    with suppress(OSError, ValueError, AttributeError):
        if path.suffix == ".json":
            return json.loads(path.read_bytes()).get(key)
    return None
