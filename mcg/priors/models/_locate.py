"""From a prior's name to files on disk."""

from pathlib import Path

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import data_folder
from mcg.priors.models._diagnosis import UnusableModelError
from mcg.priors.models._hub import pinned_snapshot, snapshot, tokenizer_snapshot
from mcg.priors.models._pinned import PINNED_MODELS, pinned_model

# It is bundled, so the first run needs no network.
DEFAULT_MODEL = "english"

# After a model's name, this asks for its weights to be rounded to 8 bits.
_INT8 = ":int8"
# Ends an error about a name.
_CHOICES = f"give {DEFAULT_MODEL}, gpt2, a model folder, a GGUF file or a hub id"
# A library's own error is cut to this many characters inside ours.
_SHOWN_CHARACTERS = 100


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


def locate(name: str, *, weights: bool = True) -> Path:
    """Return a model's folder or file. A hub id is downloaded once, with or without `weights`."""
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
            return pinned_snapshot(pinned, weights=weights)
        pinned = pinned_model(repository)
        if pinned:
            repository = pinned.repository  # The hub's cache would keep a copy for each name.
        return (snapshot if weights else tokenizer_snapshot)(repository, revision or None)
    except McgError:
        raise
    except UnusableModelError as error:
        raise McgError(f"cannot load the prior {name!r}: {error}") from error
    except Exception as error:  # The hub's client raises its HTTP library's errors too.
        raise McgError(
            f"the prior {name!r} is missing or incomplete on disk, and the hub did not provide "
            f"it: {_download_fault(error, revision)}"
        ) from error


def _download_fault(error: Exception, revision: str) -> str:
    from huggingface_hub import errors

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
