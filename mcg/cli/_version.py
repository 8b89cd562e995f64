"""The `--version` flag."""

from typing import Annotated

from typer import Exit, Option


def _show(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mcg {version('markov-coding-games')}")
        raise Exit


def offer_version(
    _asked: Annotated[
        bool, Option("--version", callback=_show, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Add `--version` to the `mcg` command itself."""
