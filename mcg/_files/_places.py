"""Where things are: users' paths, the bundled data and the cache."""

import os
import tempfile
from pathlib import Path
from typing import Literal

PathLike = str | os.PathLike[str]


def data_folder(kind: Literal["agents", "envs", "priors", "watching"]) -> Path:
    """Return a folder of bundled data, in a checkout and in a wheel alike."""
    package = Path(__file__).parents[1]
    installed = package / "_data"
    return (installed if installed.is_dir() else package.parent) / kind


def cache_folder() -> Path | None:
    """Return the user's folder for what can be made again, or None if it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mcg")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
