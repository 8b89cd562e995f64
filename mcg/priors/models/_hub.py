"""Downloading only the needed files of a model from the Hugging Face hub."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mcg._utils.errors import McgError
from mcg._utils.progress import is_silenced
from mcg.priors.models._diagnosis import UnusableModelError, listing_fault
from mcg.priors.models._digests import digest_of
from mcg.priors.models._model_files import (
    ADAPTER_CONFIG,
    CONFIG,
    INDEX,
    TOKENIZER,
    WEIGHTS,
    setting,
    weight_files,
)
from mcg.priors.models._pinned import PinnedModel

# Without a tokenizer.json, transformers converts one of these sets of files.
_VOCABULARIES = [["vocab.json", "merges.txt"], ["vocab.txt"], ["*.model"], ["tekken.json"]]
# It then reads these settings too.
_SETTINGS = ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"]


def snapshot(repository: str, revision: str | None = None) -> Path:
    """Return a model's folder in the hub's cache. The hub is asked only if a file is missing.

    Raises:
        UnusableModelError: The model cannot run. That is found before its weights are downloaded.
    """
    from huggingface_hub import hf_hub_download

    folder = _cached(repository, revision)
    if folder and _is_complete(folder):
        return folder
    # A partial download is completed at its own commit, so that no two versions mix.
    listed = list(_listing(repository, folder.name if folder else revision))
    if fault := listing_fault(listed):
        raise UnusableModelError(fault)
    if folder is None:
        folder = Path(hf_hub_download(repository, CONFIG, revision=revision)).parent
    _download(repository, folder.name, [CONFIG])
    if setting(folder / CONFIG, "model_type") != "gpt2":  # That one needs no transformers.
        from mcg.priors.models._architectures import check_can_run

        check_can_run(folder, lambda: _tensor_names(repository, folder.name))
    _announce(repository)
    _download(repository, folder.name, (n for n in _needed_files(folder, listed) if n in listed))
    return folder


def pinned_snapshot(model: PinnedModel, *, weights: bool = True) -> Path:
    """Return a folder in the hub's cache with the pinned files, or only the pinned tokenizer."""
    from huggingface_hub import constants

    if not weights:
        model = model._replace(files={TOKENIZER: model.files[TOKENIZER]})
    # Transformers and earlier releases may have downloaded the same files under either name. The
    # cache's layout is documented, and the client that would search it is slow to import.
    for repository in (model.repository, model.name):
        cache = Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}")
        for folder in (cache / "snapshots" / model.revision, *sorted(cache.glob("snapshots/*"))):
            if _first_wrong_file(model, folder) is None:
                return folder
    _connect(model.repository, model.revision)
    _announce(f"{model.repository} ({f'{model.megabytes} MB' if weights else 'its tokenizer'})")
    folder = _download(model.repository, model.revision, model.files)
    if wrong := _first_wrong_file(model, folder):
        raise McgError(
            f"{wrong.name} does not have the hash that {model.name} is pinned to; delete "
            f"{wrong.resolve()}, and it will be downloaded again"
        )
    return folder


def tokenizer_snapshot(repository: str, revision: str | None = None) -> Path:
    """Return a folder in the hub's cache that holds a model's tokenizer, and perhaps no weights."""
    from huggingface_hub import hf_hub_download

    folder = _cached(repository, revision)
    if folder and ((folder / TOKENIZER).is_file() or _is_complete(folder)):
        return folder
    listed = list(_listing(repository, folder.name if folder else revision))
    files = [file for file in [*_tokenizer_files(listed), CONFIG] if file in listed]
    if not files:
        raise UnusableModelError("it has no tokenizer")
    if folder is None:
        folder = Path(hf_hub_download(repository, files[0], revision=revision)).parent
    return _download(repository, folder.name, files)


def listed_digests(repository: str, folder: Path) -> list[bytes]:
    """Return the SHA-256 of every weight file that the hub has for a snapshot, in name order."""
    return [
        bytes.fromhex(entry.lfs.sha256)
        if entry.lfs
        else digest_of(_download(repository, folder.name, [file]) / file)
        for file, entry in sorted(_listing(repository, folder.name).items())
        if file.endswith(".safetensors")
    ]


def _cached(repository: str, revision: str | None) -> Path | None:
    from huggingface_hub import snapshot_download

    try:
        return Path(
            snapshot_download(
                repository, revision=revision, allow_patterns=[], local_files_only=True
            )
        )
    except (OSError, ValueError):
        return None


def _first_wrong_file(model: PinnedModel, folder: Path) -> Path | None:
    for name, digest in model.files.items():
        if not (folder / name).is_file() or digest_of(folder / name).hex() != digest:
            return folder / name
    return None


def _announce(what: str) -> None:
    """A download can take minutes, and a trajectory can start one, so it is never silent."""
    print(f"Downloading the language model {what} from Hugging Face.", file=sys.stderr)


def _download(repository: str, commit: str, files: Iterable[str]) -> Path:
    """Download files that are not yet cached, with the hub's progress bars. Return their folder."""
    from huggingface_hub import hf_hub_download
    from huggingface_hub.utils import disable_progress_bars

    with disable_progress_bars() if is_silenced() else nullcontext():
        paths = [hf_hub_download(repository, file, revision=commit) for file in files]
    return Path(paths[0]).parent


def _is_complete(folder: Path) -> bool:
    def holds(patterns: list[str]) -> bool:
        return all(any(path.is_file() for path in folder.glob(pattern)) for pattern in patterns)

    has_weights = all((folder / file).is_file() for file in weight_files(folder))
    return has_weights and holds([CONFIG]) and any(map(holds, [[TOKENIZER], *_VOCABULARIES]))


def _needed_files(folder: Path, listed: list[str]) -> Iterator[str]:
    """Yield files in download order. Weights come last, so a partial download is incomplete."""
    yield CONFIG
    yield ADAPTER_CONFIG
    yield from _tokenizer_files(listed)
    yield setting(folder / CONFIG, "transformers_weights") or (
        WEIGHTS if WEIGHTS in listed else INDEX
    )
    yield from weight_files(folder)


def _tokenizer_files(listed: list[str]) -> Iterator[str]:
    if TOKENIZER in listed:
        yield TOKENIZER
    else:
        for patterns in [_SETTINGS, *_VOCABULARIES]:
            yield from (file for file in listed if any(map(Path(file).match, patterns)))


def _connect(repository: str, revision: str | None) -> Any:
    """Return a client, or fail at once. Its other calls keep retrying, and log each try."""
    from huggingface_hub import HfApi

    client = HfApi()
    client.repo_info(repository, revision=revision)
    return client


def _listing(repository: str, revision: str | None) -> dict[str, Any]:
    """Map the names in a revision's top folder to the hub's entries."""
    entries = _connect(repository, revision).list_repo_tree(repository, revision=revision)
    return {entry.path: entry for entry in entries if "/" not in entry.path}


def _tensor_names(repository: str, commit: str) -> list[str]:
    """Read only the header of the weights."""
    from huggingface_hub import get_safetensors_metadata

    return list(get_safetensors_metadata(repository, revision=commit).weight_map)
