"""The `train` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def train(
    game: Annotated[str, Argument(help="A bundled game, a TOML file or a Gymnasium id.")],
    output: Annotated[Path, Option("--output", "-o", help="The agent's folder.")],
    algo: Annotated[
        str | None, Option(help="soft-q, sac, ppo or value-iteration. By default, by the game.")
    ] = None,
    temperature: Annotated[
        float | None, Option(help="The reward that a nat of entropy is worth.")
    ] = None,
    target_entropy: Annotated[
        float | None, Option(help="Nats a step for sac to aim at, in place of a temperature.")
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps to train for.")] = None,
    min_probability: Annotated[
        float | None, Option(help="Drop discrete actions less likely than this, but the likeliest.")
    ] = None,
    seed: Annotated[int, Option(help="The same seed repeats the run.")] = 0,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace an existing agent or checkpoint.")
    ] = False,
    resume: Annotated[bool, Option("--resume", help="Carry on from the checkpoint.")] = False,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Train a maximum-entropy agent for a game."""
    import mcg.train

    mcg.train.train(
        game,
        output,
        algo=algo,
        temperature=temperature,
        target_entropy=target_entropy,
        steps=steps,
        min_probability=min_probability,
        seed=seed,
        overwrite=overwrite,
        resume=resume,
        progress=not quiet,
    )
