"""The `import` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mcg
from mcg.cli import _options as options


def import_model(
    game: options.Game,
    source: Annotated[
        Path, Argument(help="An ONNX file, a Stable-Baselines3 zip file or a zoo run.")
    ],
    output: options.AgentOutput,
    keep: Annotated[
        float, Option(help="The share of the model's gain over random play to keep.")
    ] = 0.95,
    seed: options.FixedSeed = 0,
    wrapper: Annotated[
        list[str] | None,
        Option(
            help="One that the model was trained inside, such as 'VecFrameStack(n_stack=4)'. "
            "Repeat it from the innermost out, or give 'none'."
        ),
    ] = None,
    onnx_input: Annotated[
        list[str] | None,
        Option(
            help="NAME=ROLE, which may be repeated. The roles are observation, observation:KEY, "
            "state:OUTPUT, action-mask, episode-start, not-episode-start and constant:NUMBER."
        ),
    ] = None,
    onnx_output: Annotated[
        str | None,
        Option(
            help="NAME, KIND or NAME:KIND. The kinds are action, scaled-action, gaussian, "
            "scaled-gaussian, squashed-gaussian, logits, probabilities and values."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Turn a trained model into an agent that carries as many bits as it can spare."""
    mcg.import_agent(
        game,
        source,
        output,
        keep=keep,
        seed=seed,
        wrappers=[] if wrapper == ["none"] else wrapper,
        onnx_inputs=_roles(onnx_input) if onnx_input else None,
        onnx_output=onnx_output,
        overwrite=overwrite,
        progress=not quiet,
    )


def _roles(statements: list[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for statement in statements:
        name, _, role = statement.partition("=")
        if not role:
            raise mcg.McgError(f"--onnx-input takes NAME=ROLE, not {statement!r}")
        if roles.setdefault(name, role) != role:
            raise mcg.McgError(f"--onnx-input gives {name!r} two roles")
    return roles
