"""What the framework does for every command, so that no command does it itself.

A command marks each parameter that names an output with a `Writes`. Before it runs, and so before
its slow imports, each output is locked and checked. While it runs, it may read no file that an
output would replace. A long command takes `quiet`, and need not pass it on. One that takes
`resume` says how to carry on when it is stopped.
"""

import functools
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, get_type_hints

from mcg._utils.errors import McgError
from mcg._utils.files import (
    check_writable,
    identity_of,
    note_inputs,
    sole_writer,
    sparing_inputs,
    unwinding_on_sigterm,
)
from mcg._utils.progress import silenced
from mcg.cli._options import Writes
from mcg.cli._streams import report

_Outputs = list[tuple[Path, Writes]]

typed_words: ContextVar[list[str]] = ContextVar("typed_words")
"""The command line, without the program's name."""


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command's function in all of the above."""

    @functools.wraps(function)
    def run(**given: Any) -> None:
        arguments = {name: _expanded(value) for name, value in given.items()}
        outputs: _Outputs = []
        inputs: list[Path] = []
        hints = get_type_hints(function, include_extras=True)
        for name, value in arguments.items():
            marks = getattr(hints[name], "__metadata__", ())
            kind = next((mark for mark in marks if isinstance(mark, Writes)), None)
            if kind is None:
                values = value if isinstance(value, list) else [value]
                inputs += [each for each in values if isinstance(each, Path)]
            elif kind is Writes.RESULT and value == Path("-"):
                arguments[name] = None
            elif value is not None:
                outputs.append((value, kind))
        overwrite = None if arguments.get("resume") else arguments.get("overwrite")
        with (
            unwinding_on_sigterm(),
            _writing(outputs, inputs, overwrite),
            silenced(arguments.get("quiet", False)),
        ):
            try:
                function(**arguments)
            except (KeyboardInterrupt, SystemExit):
                if "resume" in arguments:
                    report(f"Stopped. To carry on: {_resuming_command()}")
                raise

    return run


def _resuming_command() -> str:
    words = [
        word for word in typed_words.get(sys.argv[1:]) if word not in ("--overwrite", "--resume")
    ]
    words.insert(words.index("--") if "--" in words else len(words), "--resume")
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["mcg", *words])


@contextmanager
def _writing(outputs: _Outputs, inputs: list[Path], overwrite: bool | None) -> Iterator[None]:
    """Hold and guard the outputs. `overwrite` is None if a folder is carried on, not replaced."""
    _check_distinct([path for path, kind in outputs if kind is not Writes.LOG_FOLDER])
    folders = [path for path, kind in outputs if kind is Writes.FOLDER]
    files = [path for path, kind in outputs if kind in (Writes.FILE, Writes.RESULT)]
    journals = [path for path, kind in outputs if kind is Writes.JOURNAL]
    with ExitStack() as stack:
        for path, kind in outputs:
            is_inside = path.resolve().parent in map(Path.resolve, folders)
            if kind is Writes.JOURNAL:
                with suppress(OSError):
                    path.parent.mkdir(parents=True, exist_ok=True)
            if kind is not Writes.LOG_FOLDER and not is_inside:
                stack.enter_context(sole_writer(path))
            if kind is Writes.FOLDER:
                check_writable(path, folder=True, overwrite=overwrite)
            elif path.parent.exists() or not (is_inside or kind is Writes.LOG_FOLDER):
                check_writable(path, folder=kind is Writes.LOG_FOLDER)
        with sparing_inputs(files + journals):
            for path in inputs:  # Any file in a folder of frames or a bag may be read.
                note_inputs(path, *path.glob("*"))
        stack.enter_context(sparing_inputs(files + (folders if overwrite else [])))
        note_inputs(*inputs, *_descriptor(sys.stdin))
        yield


def _check_distinct(paths: list[Path]) -> None:
    seen = set()
    printed = [identity_of(descriptor) for descriptor in _descriptor(sys.stdout)]
    for path in paths:
        try:
            path.stat()
        except FileNotFoundError:
            pass
        except OSError as error:
            raise McgError(f"cannot write {path}: {error.strerror}") from error
        if path.is_char_device() or path == Path("/dev/stdout"):
            continue
        identity = identity_of(path) or path.resolve()
        if identity in seen or identity in printed:
            raise McgError(f"{path} is also another of the command's outputs; give each its own")
        seen.add(identity)


def _descriptor(stream: Any) -> list[int]:
    """A standard stream may be closed, or be a notebook's stand-in."""
    try:
        return [stream.fileno()]
    except (AttributeError, OSError, ValueError):
        return []


def _expanded(value: Any) -> Any:
    """Understand a path that starts with `~/`, which Windows's shells leave to the program."""
    if isinstance(value, list):
        return list(map(_expanded, value))
    is_in_home = isinstance(value, Path) and value.parent.parts[:1] == ("~",)
    return value.expanduser() if is_in_home else value
