"""From a prior's name to files on disk."""

from pathlib import Path

from mcg._errors import McgError, first_line
from mcg._files import data_folder
from mcg.models._hub import snapshot

DEFAULT_MODEL = "english"


def bundled_models() -> list[str]:
    """Return the names of the language models that ship with the package."""
    return sorted(path.parent.name for path in data_folder("priors").glob("*/config.json"))


def find_on_disk(name: str) -> Path | None:
    """Return the bundled model, folder or file of this name, if there is one."""
    if name in bundled_models():
        return data_folder("priors") / name
    path = Path(name).expanduser()
    return path if name and path.exists() else None


def locate(name: str) -> Path:
    """Return a model's folder or file. A hub id is downloaded once, and then cached."""
    if path := find_on_disk(name):
        return path
    choices = f"give {DEFAULT_MODEL}, a model folder, a GGUF file or a hub id"
    if name[:1] in "./~" or name.endswith(".gguf") or name.count("/") > 1:
        raise McgError(f"the prior {name!r} does not exist; {choices}")
    try:
        return snapshot(name)
    except Exception as error:  # The hub's client raises its HTTP library's errors too.
        raise McgError(
            f"the prior {name!r} is missing or incomplete on disk, and the hub did not provide it "
            f"({first_line(error)[:100]}); check the connection, or {choices}"
        ) from error
