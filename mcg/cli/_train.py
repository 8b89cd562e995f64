"""The `train` command."""

from typing import Annotated

from typer import Option

import mcg
from mcg.cli import _options as options


def train(
    game: options.Game,
    output: options.AgentOutput,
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
    seed: options.FixedSeed = 0,
    overwrite: options.Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Carry on from the checkpoint.")] = False,
    quiet: options.Quiet = False,
) -> None:
    """Train a maximum-entropy agent for a game."""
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
