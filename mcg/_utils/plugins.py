"""Loading a user's coupler, tracker or agent, given as `FILE.py:NAME` or `module:NAME`."""

import importlib
import inspect
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import reduce
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import note_inputs

MODEL_READERS: dict[str, str] = {}
"""The `module:NAME` of the add-on that reads a model's file, by its suffix. `mcg` fills it.

A reader also gets any other file that it `recognises(path)`.
"""


def load_object(reference: str, role: str) -> Any:
    """Run the file or import the module, and return its object. `role` is for error messages.

    This runs code, so the reference must come from the user and never from a file.
    """
    source, _, name = reference.rpartition(":")
    if not source:
        raise McgError(f"give the {role} as FILE.py:NAME or module:NAME, not {reference!r}")
    path = Path(source).expanduser()
    is_file = source.endswith(".py")
    # A file may import its neighbours, and a module may lie in the working directory.
    folder = path.resolve().parent if is_file else Path.cwd()
    try:
        with importing_from(folder), redirect_stdout(sys.stderr):  # The output may be a message.
            if is_file:
                module: Any = SimpleNamespace(**runpy.run_path(str(path)))
            else:
                module = importlib.import_module(source)
                note_inputs(getattr(module, "__file__", None) or "")  # It may be imported already.
        return reduce(getattr, name.split("."), module)
    except (OSError, ImportError, SyntaxError, AttributeError, TypeError, ValueError) as error:
        is_absent = isinstance(error, AttributeError) and error.name == name
        cause = f"it has no {name!r}" if is_absent else first_line(error)
        raise McgError(f"cannot load the {role} from {source}: {cause}") from error


def takes(function: Callable[..., Any], count: int) -> bool:
    """Say whether a user's function can be called with so many arguments."""
    try:
        with suppress(ValueError):  # A compiled function may have no signature.
            # A decorator may supply arguments, so the function inside it says nothing.
            inspect.signature(function, follow_wrapped=False).bind(*[None] * count)
    except TypeError:
        return False
    return True


@contextmanager
def importing_from(place: Path) -> Iterator[None]:
    """Look for modules in one more folder, after all the usual ones."""
    folder = str(place)
    sys.path.append(folder)
    try:
        yield
    finally:
        # Remove the last entry for the folder, since the user may have an earlier one.
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
