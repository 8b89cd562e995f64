"""The `mcg` command. Each command imports what it needs itself, so that `--help` is quick."""

import atexit
import errno
import gc
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer
from typer.main import get_command

from mcg._utils.errors import McgError
from mcg._utils.progress import showing_progress
from mcg.cli import _eval, _sending, _stego, _training, _watching
from mcg.cli._command import command, typed_words
from mcg.cli._streams import interactive

__all__ = ["main"]

# The group that `mcg stego` joins.
_TEXT_GROUP = "Text and language models"
# The commands under their headings, in the order of `mcg --help`.
_GROUPS: dict[str, dict[str, Callable[..., None]]] = {
    "Train and evaluate": {
        "train": _training.train,
        "tradeoff": _training.tradeoff,
        "import": _training.import_model,
        "eval": _eval.evaluate,
    },
    "Send through the record of a game": {
        "send": _sending.send,
        "receive": _sending.receive,
        "demo": _sending.demo,
        "list": _sending.list_bundled,
    },
    "Send through video or a robot's motion": {
        "broadcast": _watching.broadcast,
        "watch": _watching.watch,
        "signal": _watching.signal,
        "detect": _watching.detect,
        "train-watcher": _watching.train_watcher,
    },
    _TEXT_GROUP: {"train-prior": _training.train_prior},
}


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input gets one line on standard error."""
    # Commands draw only into files, and SDL complains when it looks for a screen in vain.
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    # SDL would turn SIGTERM into an event, which no game ever reads.
    os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
    if arguments is None:  # The process ends with the command, so its last collection is waste.
        atexit.register(gc.freeze)
        gc.set_threshold(200_000)  # Imports and the compiler make many objects, and little garbage.
    # Left to read them on Windows, Typer would expand %TEMP%, ~ and * inside a message.
    arguments = sys.argv[1:] if arguments is None else arguments
    # A notebook names its own backend, and Matplotlib cannot even be imported without it.
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        with warnings.catch_warnings(), showing_progress(interactive()):
            warnings.showwarning = _warn
            typed_words.set(arguments)
            return _application()(arguments, "mcg", standalone_mode=False) or 0
    except McgError as error:
        return _fail(str(error), 1)
    except typer.TyperException as error:
        return _fail(error.format_message(), error.exit_code)
    except MemoryError:
        return _fail("out of memory", 1)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return _fail(
            "out of disk space; trial recordings go to the temporary folder, which TMPDIR sets", 1
        )
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mcg {version('markov-coding-games')}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, help="Show the version.")


def _main_options(_asked: Annotated[bool, _VERSION] = False) -> None:
    """Give the `mcg` command itself its one option."""


def _application() -> typer.Typer:
    app = typer.Typer(
        help="Send messages through the actions of an agent that still plays well.",
        add_completion=False,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
    )
    app.callback()(_main_options)
    for title, commands in _GROUPS.items():
        for name, function in commands.items():
            app.command(name, rich_help_panel=title)(command(function))
    stego = typer.Typer(help="Hide messages in generated text.", no_args_is_help=True)
    for function in (_stego.keygen, _stego.hide, _stego.reveal):
        stego.command()(command(function))
    app.add_typer(stego, name="stego", rich_help_panel=_TEXT_GROUP)
    return app


def _warn(message: Warning | str, *_: object, **__: object) -> None:
    print(f"mcg: warning: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _fail(cause: str, status: int) -> int:
    if cause:
        print(f"mcg: error: {' '.join(cause.splitlines())}", file=sys.stderr)
    return status
