"""Finding a wrapper class that is named as `module:NAME`.

An agent's folder may name one, and a file must never choose code to run. So a module is imported
only if the user has named that wrapper on this machine, or if it is part of the game's own package.
"""

import hashlib
import importlib.machinery
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg._utils.files import cache_folder
from mcg._utils.plugins import load_object

_WRITE_FILES = {"Monitor", "RecordVideo"}


def named_by_user(reference: str) -> type:
    """Import a wrapper class that the user names, and remember that they did."""
    if reference.partition(":")[0].endswith(".py"):
        raise McgError(f"an agent keeps a wrapper as module:NAME, so drop the .py of {reference}")
    kind = _wrapper_class(reference)
    if consent := _consent(reference):
        with suppress(OSError):
            consent.touch()
    return kind


def named_by_file(reference: str, env: gym.Env[Any, Any]) -> type:
    """Return the class of a wrapper that an agent needs around `env`, or refuse it by name."""
    module = reference.partition(":")[0]
    package, *inner = module.split(".")
    is_of_game = package == type(env.unwrapped).__module__.partition(".")[0]
    # Importing a file, or a package's `__main__`, would run a program.
    is_module = package.isidentifier() and not {"py", "__main__"}.intersection(inner)
    consent = _consent(reference) if is_module else None
    if is_module and (module in sys.modules or is_of_game or (consent and consent.exists())):
        return _wrapper_class(reference)
    raise McgError(
        f"the agent needs the wrapper {reference}, and a file may not choose code to run; import "
        f"{module} first, or give the game as {module}:ID"
    )


def _wrapper_class(reference: str) -> type:
    kind = load_object(reference, "wrapper")
    if not (isinstance(kind, type) and issubclass(kind, gym.Wrapper)):
        raise McgError(f"{reference} must be a subclass of gymnasium.Wrapper")
    if _WRITE_FILES & {base.__name__ for base in kind.__mro__}:
        raise McgError(f"{reference} writes files, so an agent cannot keep it")
    return kind


def _consent(reference: str) -> Path | None:
    """Return the file that says that the user named this wrapper, from where it is found now."""
    package = reference.partition(":")[0].partition(".")[0]
    found = importlib.machinery.PathFinder.find_spec(package, [*sys.path, str(Path.cwd())])
    places = found and [found.origin, *(found.submodule_search_locations or ())]
    key = repr((reference, [Path(place).resolve() for place in places or () if place][:1]))
    cache = cache_folder()
    return cache and cache / f"wrapper-{hashlib.sha256(key.encode()).hexdigest()}"
