"""What the framework does for every command, so that no command does it itself.

A command marks each parameter that names an output with a `Writes`. A long one takes `quiet`.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_type_hints

from mcg._utils.errors import McgError
from mcg._utils.files import check_writable
from mcg._utils.progress import silenced
from mcg.cli._options import Writes


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command's function, so that its outputs are checked and `--quiet` is obeyed."""

    @functools.wraps(function)
    def run(**given: Any) -> None:
        arguments = {name: _expanded(value) for name, value in given.items()}
        seen = set()
        for name, hint in get_type_hints(function, include_extras=True).items():
            marks = [mark for mark in getattr(hint, "__metadata__", ()) if isinstance(mark, Writes)]
            if not marks or (path := arguments[name]) is None:
                continue
            if marks == [Writes.RESULT] and path == Path("-"):
                arguments[name] = None
            elif marks != [Writes.LOG_FOLDER]:
                check_writable(path, folder=marks == [Writes.FOLDER])
                if path.resolve() in seen:
                    raise McgError(f"{path} is also one of the command's other files")
                seen.add(path.resolve())
        with silenced(arguments.get("quiet", False)):
            function(**arguments)

    return run


def _expanded(value: Any) -> Any:
    """Understand a path that starts with `~/`, which Windows's shells leave to the program."""
    if isinstance(value, list):
        return list(map(_expanded, value))
    is_in_home = isinstance(value, Path) and value.parent.parts[:1] == ("~",)
    return value.expanduser() if is_in_home else value
