"""The `train-prior` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mcg
from mcg._utils.files import check_writable
from mcg.cli import _options as options
from mcg.cli._paths import matching
from mcg.cli._streams import file_or_input, report


def train_prior(
    output: Annotated[Path, Option("--output", "-o", help="The model's folder.")],
    files: Annotated[
        list[Path] | None,
        Argument(help="Text files with one passage a line. - or none is standard input."),
    ] = None,
    steps: Annotated[
        int | None, Option(help="Updates. By default about five passes, and at most 3,000.")
    ] = None,
    layers: Annotated[int, Option(help="Transformer blocks.")] = 4,
    width: Annotated[int, Option(help="The size of the embeddings, a multiple of 32.")] = 160,
    vocabulary: Annotated[int, Option(help="The most tokens that the tokenizer may have.")] = 2048,
    encoding: Annotated[str | None, Option(help="The files' code page, such as cp1252.")] = None,
    seed: options.FixedSeed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a small GPT-2 to your own text, for use as --prior."""
    check_writable(output, folder=True, overwrite=overwrite)  # Before the slow import.
    paths = matching(files) if files else [None]
    sources = [file_or_input(path, "the text as files,") for path in paths]
    mcg.train.train_prior(
        sources,
        output,
        steps=steps,
        layers=layers,
        width=width,
        vocabulary=vocabulary,
        encoding=encoding,
        seed=seed,
        overwrite=overwrite,
        progress=not quiet,
    )
    report(f"Wrote {output}")
