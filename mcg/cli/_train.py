"""The `train` command, and the options that `tradeoff` shares with it."""

import ast
import tomllib
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mcg
from mcg._utils.errors import McgError
from mcg.cli import _options as options

Algo = Annotated[
    str | None,
    Option(help="soft-ppo, value-iteration, sac, soft-q or ppo. By default, by the game."),
]
Steps = Annotated[
    int | None, Option(help="Environment steps to train for. By default, while it still gains.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Any other setting, such as gamma=0.999."),
]
Device = Annotated[str | None, Option(help="Where the networks train: cpu, cuda or auto.")]


def train(
    game: options.Game,
    output: options.AgentOutput,
    min_return: Annotated[
        float | None, Option(help="The mean return to keep. By default, the game's own goal.")
    ] = None,
    algo: Algo = None,
    temperature: Annotated[
        float | None,
        Option(help="The reward that a nat of entropy is worth, in place of a return."),
    ] = None,
    target_entropy: Annotated[
        float | None, Option(help="Nats a step for sac to aim at, in place of a return.")
    ] = None,
    steps: Steps = None,
    min_probability: Annotated[
        float | None, Option(help="Drop discrete actions less likely than this, but the likeliest.")
    ] = None,
    assignments: Set = None,
    tensorboard_log: Annotated[Path | None, Option(help="A folder for TensorBoard.")] = None,
    device: Device = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Carry on from the checkpoint.")] = False,
    quiet: options.Quiet = False,
) -> None:
    """Train the agent with the most entropy that a return allows."""
    flags = {
        "min_return": min_return,
        "algo": algo,
        "temperature": temperature,
        "target_entropy": target_entropy,
        "steps": steps,
        "min_probability": min_probability,
        "tensorboard_log": tensorboard_log,
        "device": device,
        "seed": seed,
    }
    fixed: dict[str, Any] = {"overwrite": overwrite, "resume": resume, "progress": not quiet}
    settings = settings_from(flags, assignments, reserved={"game", "output", "callback", *fixed})
    mcg.train.train(game, output, **fixed, **settings)


def settings_from(
    flags: dict[str, Any], assignments: list[str] | None, reserved: Container[str]
) -> dict[str, Any]:
    """Join the flags that were given with those of `--set`, and check that their tools are here."""
    settings = {key: value for key, value in flags.items() if value is not None}
    for assignment in assignments or []:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise McgError(f"--set takes KEY=VALUE, such as gamma=0.999, not {assignment!r}")
        key = name.replace("-", "_")
        if key in reserved:
            raise McgError(f"--set cannot give {name}, which is no setting of training")
        if key in settings:
            raise McgError(f"{name} is given twice")
        settings[key] = _value_of(text)
    missing = mcg.train.missing_tools(settings.get("device"), settings.get("tensorboard_log"))
    for error in missing.values():
        raise error
    return settings


def _value_of(text: str) -> Any:
    """Read a value as a `[train]` table or Python would write it. Any other is a string."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(text)
        return list(value) if isinstance(value, tuple) else value
    return text
