"""From a model's name to its files: bundled, on disk, or from the Hugging Face hub.

Only the settings, the tokenizer and the weights that are loaded get downloaded, and only once.
"""

import glob
import sys
import threading
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import data_folder
from mcg._utils.progress import is_silenced
from mcg.priors.models._cache import digest_of
from mcg.priors.models._files import (
    CONFIG,
    INDEX,
    TOKENIZER,
    WEIGHTS,
    UnusableModelError,
    listing_fault,
    setting,
    weight_files,
)

# It is bundled, so the first run needs no network.
DEFAULT_MODEL = "english"

# After a model's name, this asks for its weights to be rounded to 8 bits.
_INT8 = ":int8"
# Ends an error about a name.
_CHOICES = f"give {DEFAULT_MODEL}, gpt2, a model folder, a GGUF file or a hub id"
# A library's own error is cut to this many characters inside ours.
_SHOWN_CHARACTERS = 100

# The SHA-256 of the tokenizer that both models have.
_GPT2_TOKENIZER = "8414cab924d8b9b33013f0d221c5862f365ee9be39c5c2bfae8a5a9e970478a6"

# Without a tokenizer.json, transformers converts one of these sets of files.
_VOCABULARIES = [["vocab.json", "merges.txt"], ["vocab.txt"], ["*.model"], ["tekken.json"]]
# It then reads these settings too.
_SETTINGS = ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"]

_Answer = TypeVar("_Answer")
# One call of the hub's client makes up to this many small requests.
_REQUESTS_PER_CALL = 3


class PinnedModel(NamedTuple):
    """A model on the hub that is known by name, and fixed to a commit and its files' hashes.

    A trajectory may name only these for download. Their files hold no code, and cannot be swapped.

    Attributes:
        name: Its short name, which is also its old id on the hub.
        repository: Its id there.
        revision: The commit that is downloaded.
        megabytes: The size of that download.
        files: The SHA-256 of each file that is loaded, in hexadecimal.
        weights: Its `Checkpoint.weights_fingerprint`, which a copy in other files shares.
    """

    name: str
    repository: str
    revision: str
    megabytes: int
    files: dict[str, str]
    weights: str


PINNED_MODELS = (
    PinnedModel(
        name="gpt2",
        repository="openai-community/gpt2",
        revision="607a30d783dfa663caf39e06633721c8d4cfcd7e",
        megabytes=549,
        files={
            "config.json": "0daed7749b4f02b8f76240d5444551d7b08712dab4d0adb8239c56ba823bb7b4",
            "tokenizer.json": _GPT2_TOKENIZER,
            "model.safetensors": "248dfc3911869ec493c76e65bf2fcf7f615828b0254c12b473182f0f81d3a707",
        },
        weights="b3c3797ea5391b0e",
    ),
    PinnedModel(
        name="distilgpt2",
        repository="distilbert/distilgpt2",
        revision="2290a62682d06624634c1f46a6ad5be0f47f38aa",
        megabytes=354,
        files={
            "config.json": "4ec5947c1d59fee6212cdf3b0ec1a53eac02092554c5ff0a733488cbd2c64f3a",
            "tokenizer.json": _GPT2_TOKENIZER,
            "model.safetensors": "e1ff18884359fe8beb795a5f414feb85a6ce3d929ad019c0d958c039d2b94a1b",
        },
        weights="4fe5007321d96547",
    ),
)


def pinned_model(name: str) -> PinnedModel | None:
    """Return the model that has this name or id, unless the name asks for another revision."""
    repository, at, revision = name.partition("@")
    for model in PINNED_MODELS:
        if repository in (model.name, model.repository) and (not at or revision == model.revision):
            return model
    return None


def bundled_models() -> list[str]:
    """Return the names of the language models that ship with the package."""
    return sorted(path.parent.name for path in data_folder("priors").glob("*/config.json"))


def downloadable_models() -> dict[str, int]:
    """Return the short name of each pinned model, with its download's size in megabytes."""
    return {model.name: model.megabytes for model in PINNED_MODELS}


def split_precision(name: str) -> tuple[str, bool]:
    """Return a name without `:int8`, and whether it had that. A path that exists is left whole."""
    if name.endswith(_INT8) and not find_on_disk(name):
        return name.removesuffix(_INT8), True
    return name, False


def absolute_name(name: str) -> str:
    """Return a name for the same model that holds in any working directory."""
    model, int8 = split_precision(name)
    path = find_on_disk(model)
    if path is None or model in bundled_models():
        return name
    return str(path.absolute()) + (_INT8 if int8 else "")


def find_on_disk(name: str) -> Path | None:
    """Return the bundled model, folder or file of this name, if there is one."""
    if name in bundled_models():
        return data_folder("priors") / name
    path = Path(name).expanduser()
    return path if name and path.exists() else None


def locate(name: str, *, weights: bool = True, ignored: Collection[str] = ()) -> Path:
    """Return a model's folder or file. A hub id is downloaded once, with or without `weights`.

    The hub is taken not to have the `ignored` files.
    """
    if path := find_on_disk(name):
        return path
    model, colon, precision = name.rpartition(":")
    if colon and (find_on_disk(model) or pinned_model(model)):
        raise McgError(
            f"the model {name!r} ends in :{precision}, but only {_INT8} may follow a name"
        )
    repository, at, revision = name.partition("@")
    if repository[:1] in "./~" or name.endswith(".gguf") or repository.count("/") > 1:
        raise McgError(f"the prior {name!r} does not exist; {_CHOICES}")
    if at and not revision:
        raise McgError(f"the prior {name!r} has no revision after its @")
    try:
        pinned = pinned_model(name)
        if pinned:
            return _pinned_snapshot(pinned, weights=weights)
        pinned = pinned_model(repository)
        if pinned:
            repository = pinned.repository  # The hub's cache would keep a copy for each name.
        return _snapshot(repository, revision or None, weights, ignored)
    except McgError:
        raise
    except UnusableModelError as error:
        raise McgError(f"cannot load the prior {name!r}: {error}") from error
    except Exception as error:  # The hub's client raises its HTTP library's errors too.
        raise McgError(
            f"the prior {name!r} is missing or incomplete on disk, and the hub did not provide "
            f"it: {_download_fault(error, revision)}"
        ) from error


def _snapshot(
    repository: str, revision: str | None, weights: bool, ignored: Collection[str]
) -> Path:
    """Return a folder in the hub's cache that holds a model, or at least its tokenizer.

    The cached commit comes first, so that a prior does not change under its user. If that cannot
    be made to work, the revision's present commit takes its place.
    """
    from huggingface_hub import HfApi, errors

    fault = None
    if folder := _cached_folder(repository, revision):
        if not weights and (folder / TOKENIZER).is_file():
            return folder
        try:
            return _fetch(repository, folder.name, weights, ignored)
        except UnusableModelError as error:
            fault = error
        except Exception as error:
            if _is_complete(folder, weights):  # Only the list of its files is out of reach.
                return folder
            if not isinstance(error, errors.RevisionNotFoundError):
                raise
    try:
        _connect(repository, revision)
    except Exception:
        if fault:
            raise fault from None
        raise
    present = _promptly(partial(HfApi().resolve_revision, repository, revision=revision))
    return _fetch(repository, present.resolved, weights, ignored)


def _fetch(repository: str, commit: str, weights: bool, ignored: Collection[str]) -> Path:
    """Download what the cache lacks of one commit.

    Raises:
        UnusableModelError: The model cannot run. That is found before its weights are downloaded.
    """
    # The cache's files do not show an adapter that nobody downloaded, but the listing does.
    listed = _listing(repository, commit) - {*ignored}
    tokenizer = _tokenizer_files(listed)
    if weights and (fault := listing_fault(listed)):
        raise UnusableModelError(fault)
    folder = _cached_folder(repository, commit)
    if folder and _is_complete(folder, weights=True):
        return folder
    if not weights:
        if not tokenizer:
            raise UnusableModelError("it has no tokenizer")
        return download(repository, commit, listed & {CONFIG, *tokenizer})
    folder = download(repository, commit, [CONFIG])
    if setting(folder / CONFIG, "model_type") != "gpt2":  # That one needs no transformers.
        from huggingface_hub import get_safetensors_metadata

        from mcg.priors.models._transformers import check_can_run

        headers = partial(get_safetensors_metadata, repository, revision=commit)
        check_can_run(folder, lambda: list(_promptly(headers).weight_map))
    _announce(repository)
    # The weights come last, so that a partial download never looks complete.
    chosen = setting(folder / CONFIG, "transformers_weights") or (
        WEIGHTS if WEIGHTS in listed else INDEX
    )
    download(repository, commit, [*tokenizer, *([chosen] if chosen.endswith(".json") else [])])
    return download(repository, commit, listed & {*weight_files(folder)})


def _pinned_snapshot(model: PinnedModel, *, weights: bool) -> Path:
    """Return a folder in the hub's cache with the pinned files, or only the pinned tokenizer."""
    from huggingface_hub import constants

    files = model.files if weights else {TOKENIZER: model.files[TOKENIZER]}
    # Transformers may have downloaded the same files under either name, at any commit. The cache's
    # layout is documented, and the client that would search it is slow to import.
    for repository in (model.repository, model.name):
        cache = Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}")
        for folder in (cache / "snapshots" / model.revision, *sorted(cache.glob("snapshots/*"))):
            if _first_wrong_file(files, folder) is None:
                return folder
    _connect(model.repository, model.revision)
    _announce(f"{model.repository} ({f'{model.megabytes} MB' if weights else 'its tokenizer'})")
    _keep_listing(model.repository, model.revision, CONFIG if weights else TOKENIZER)
    folder = download(model.repository, model.revision, files)
    if wrong := _first_wrong_file(files, folder):
        raise McgError(
            f"{wrong.name} does not have the hash that {model.name} is pinned to; delete "
            f"{wrong.resolve()}, and it will be downloaded again"
        )
    return folder


def _first_wrong_file(digests: dict[str, str], folder: Path) -> Path | None:
    for name, digest in digests.items():
        if not (folder / name).is_file() or digest_of(folder / name).hex() != digest:
            return folder / name
    return None


def _is_complete(folder: Path, weights: bool) -> bool:
    def holds(patterns: list[str]) -> bool:
        return all(any(path.is_file() for path in folder.glob(pattern)) for pattern in patterns)

    has_weights = not weights or all((folder / file).is_file() for file in weight_files(folder))
    return has_weights and holds([CONFIG]) and any(map(holds, [[TOKENIZER], *_VOCABULARIES]))


def _tokenizer_files(listed: Collection[str]) -> list[str]:
    if TOKENIZER in listed:
        return [TOKENIZER]
    patterns = [pattern for files in (_SETTINGS, *_VOCABULARIES) for pattern in files]
    return [file for file in listed if any(map(Path(file).match, patterns))]


def _listing(repository: str, commit: str) -> set[str]:
    """Return the names in a commit's top folder. The hub is asked only once."""
    from huggingface_hub import errors, get_cached_repo_tree

    with suppress(errors.CachedRepoTreeNotFoundError):
        files = get_cached_repo_tree(repository, revision=commit)
        return {file.path for file in files if "/" not in file.path}
    names = set(hub_entries(repository, commit))
    try:
        if CONFIG in names:
            _keep_listing(repository, commit, CONFIG)
    except Exception:
        if not listing_fault(names):  # A fault matters more, as the cache may look complete.
            raise
    return names


def hub_entries(repository: str, commit: str) -> dict[str, Any]:
    """Ask the hub for the entries of a commit's top folder, by name."""
    from huggingface_hub import HfApi

    _connect(repository, commit)
    entries = _promptly(lambda: list(HfApi().list_repo_tree(repository, revision=commit)))
    return {entry.path: entry for entry in entries if "/" not in entry.path}


def download(repository: str, commit: str, files: Collection[str]) -> Path:
    """Download those of a commit's files that are not yet cached, and return their folder."""
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import disable_progress_bars

    folder = _cached_folder(repository, commit)
    if folder and all((folder / file).is_file() for file in files):
        return folder
    with disable_progress_bars() if is_silenced() else nullcontext():
        patterns = list(map(glob.escape, files))
        return Path(snapshot_download(repository, revision=commit, allow_patterns=patterns))


def _keep_listing(repository: str, commit: str, small_file: str) -> None:
    """Have the client store a commit's listing, which it does only as it fetches a file."""
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import disable_progress_bars

    with disable_progress_bars():
        _promptly(
            partial(snapshot_download, repository, revision=commit, allow_patterns=small_file)
        )


def _cached_folder(repository: str, revision: str | None) -> Path | None:
    from huggingface_hub import snapshot_download

    with suppress(OSError, ValueError):
        return Path(
            snapshot_download(
                repository, revision=revision, allow_patterns=[], local_files_only=True
            )
        )
    return None


def _connect(repository: str, revision: str | None) -> None:
    """Fail at once and with the real cause. The client's other calls retry, and log each try."""
    from huggingface_hub import HfApi, constants

    HfApi().repo_info(repository, revision=revision, timeout=constants.HF_HUB_ETAG_TIMEOUT)


def _promptly(call: Callable[[], _Answer]) -> _Answer:
    """Bound the wait for one of the client's calls that take no timeout."""
    from huggingface_hub import constants

    answer: Future[_Answer] = Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except Exception as error:
            answer.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)  # An executor's would hold up the exit.
    thread.start()
    thread.join(min(_REQUESTS_PER_CALL * constants.HF_HUB_ETAG_TIMEOUT, threading.TIMEOUT_MAX))
    if not answer.done():
        raise TimeoutError("timed out")
    return answer.result()


def _announce(what: str) -> None:
    """A download can take minutes, and a trajectory can start one, so it is never silent."""
    print(f"Downloading the language model {what} from Hugging Face.", file=sys.stderr)


def _download_fault(error: BaseException, revision: str) -> str:
    from huggingface_hub import errors

    if isinstance(error, errors.LocalEntryNotFoundError):  # The client wraps the real cause.
        error = error.__cause__ or error
    wanted = f"the revision {revision!r}" if revision else "it"
    status = getattr(getattr(error, "response", None), "status_code", None)
    if isinstance(error, errors.HFValidationError):
        return f"that is not a valid hub id; {_CHOICES}"
    if isinstance(error, errors.OfflineModeIsEnabled):
        return f"HF_HUB_OFFLINE is set; unset that to download {wanted}"
    if isinstance(error, errors.GatedRepoError):
        return "the model is gated; accept its terms on the hub, and run hf auth login"
    if isinstance(error, errors.RevisionNotFoundError):
        return f"the model has no revision {revision!r}"
    if isinstance(error, errors.RepositoryNotFoundError) or status == 404:
        missing = "model or revision" if revision else "model"
        return f"it has no such {missing}, or the model is private; {_CHOICES}"
    detail = first_line(error)[:_SHOWN_CHARACTERS]
    if status:
        return f"it answered with the HTTP status {status} ({detail})"
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
        return f"its cache cannot be written ({detail}); HF_HOME moves the cache"
    return f"{detail}; check the connection, or {_CHOICES}"
