"""The `import` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mcg
from mcg.cli import _options as options


def import_model(
    game: options.Game,
    source: Annotated[Path, Argument(help="A Stable-Baselines3 zip file, or a zoo run folder.")],
    output: options.AgentOutput,
    keep: Annotated[
        float, Option(help="The share of the model's gain over random play to keep.")
    ] = 0.95,
    seed: options.FixedSeed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Turn a Stable-Baselines3 model into an agent that carries as many bits as it can spare."""
    mcg.import_agent(
        game, source, output, keep=keep, seed=seed, overwrite=overwrite, progress=not quiet
    )
