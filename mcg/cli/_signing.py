"""The `signal` and `detect` commands."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mcg.cli import _options as options
from mcg.cli._streams import check_output, read_message, report
from mcg.cli._watching import Key


def signal(
    dimensions: Annotated[int, Option(help="How many numbers an action has.")],
    steps: Annotated[int, Option(help="How many control steps. 65536 loop without a seam.")],
    output: Annotated[Path, Option("--output", "-o", help="The CSV file.")],
    text: options.Text = None,
    file: options.File = None,
    key: Key = None,
    seed: options.Seed = None,
) -> None:
    """Write a message as standard normal noise, which any controller adds to its actions."""
    import mcg.watching

    check_output(output, file, key)
    message = read_message(text, file)
    mcg.watching.signal(message, output, dimensions=dimensions, steps=steps, key=key, seed=seed)
    report(f"Wrote {output}: {steps:,} steps of {dimensions} numbers, each from -3 to 3.")
