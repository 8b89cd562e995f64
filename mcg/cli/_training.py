"""The commands that make agents and priors: `train`, `tradeoff`, `import` and `train-prior`."""

import ast
import json
import tomllib
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mcg
from mcg._utils.errors import McgError
from mcg.cli import _options as options
from mcg.cli._options import Writes
from mcg.cli._streams import aligned, file_or_input, matching, report, write_output

_Algo = Annotated[
    str | None,
    Option(help="soft-ppo, value-iteration, sac, soft-q or ppo. By default, by the game."),
]
_Steps = Annotated[
    int | None, Option(help="Environment steps to train for. By default, while it still gains.")
]
_Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Any other setting, such as gamma=0.999."),
]
_Device = Annotated[str | None, Option(help="Where the networks train: cpu, cuda or auto.")]
_Envpool = Annotated[
    bool,
    Option("--envpool", help="Train on EnvPool's faster copy, and confirm on the game."),
]
_Wrapper = Annotated[
    list[str] | None,
    Option(
        metavar="MODULE:NAME",
        help="A wrapper for the game, which the agent keeps. It may have keywords, as in "
        "'FrameSkip(skip=2)'. Repeat it from the innermost out.",
    ),
]
_Noise = Annotated[
    float | None, Option(help="Train for information, with this chance of a uniform action.")
]
_StatesOnly = Annotated[
    bool | None,
    Option(
        "--states-only/--with-actions",
        help="Train for a receiver that sees no actions. It needs a transition table.",
    ),
]


def train(
    game: options.Game,
    output: options.AgentOutput,
    min_return: Annotated[
        float | None, Option(help="The mean return to keep. By default, the game's own goal.")
    ] = None,
    wrapper: _Wrapper = None,
    noise: _Noise = None,
    states_only: _StatesOnly = None,
    envpool: _Envpool = False,
    algo: _Algo = None,
    temperature: Annotated[
        float | None,
        Option(help="The reward that a nat of entropy is worth, in place of a return."),
    ] = None,
    target_entropy: Annotated[
        float | None, Option(help="Nats a step for sac to aim at, in place of a return.")
    ] = None,
    steps: _Steps = None,
    min_probability: Annotated[
        float | None, Option(help="Drop discrete actions less likely than this, but the likeliest.")
    ] = None,
    assignments: _Set = None,
    tensorboard_log: Annotated[
        Path | None, Option(help="A folder for TensorBoard."), Writes.LOG_FOLDER
    ] = None,
    device: _Device = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    resume: Annotated[
        bool, Option("--resume", help="Start the run, carry it on, or confirm that it is done.")
    ] = False,
    quiet: options.Quiet = False,
) -> None:
    """Train the agent with the most bits that a return allows."""
    if not (resume or overwrite):
        mcg.train.check_no_checkpoint(output)
    flags = {
        "min_return": min_return,
        "wrapper": wrapper,
        "noise": noise,
        "states_only": states_only,
        "envpool": envpool or None,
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
    settings = _settings_from(flags, assignments, reserved={"game", "output", "callback", *fixed})
    mcg.envs.find_game(game)  # An unknown one is refused before PyTorch loads.
    mcg.train.train(game, output, **fixed, **settings)


def _settings_from(
    flags: dict[str, Any], assignments: list[str] | None, reserved: Container[str]
) -> dict[str, Any]:
    """Join the flags that were given with those of `--set`, and check them before PyTorch loads."""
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
    mcg.train.check_values(settings)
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


def tradeoff(
    game: options.Game,
    min_return: Annotated[list[str], Option(help="The goals, with commas between.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A folder for the agents and the plot."), Writes.FOLDER
    ],
    seeds: Annotated[int, Option(help="Agents for each goal.")] = 3,
    seed: Annotated[int, Option(help="The first of their seeds.")] = 0,
    wrapper: _Wrapper = None,
    noise: _Noise = None,
    states_only: _StatesOnly = None,
    envpool: _Envpool = False,
    algo: _Algo = None,
    steps: _Steps = None,
    assignments: _Set = None,
    device: _Device = None,
    jobs: Annotated[int, Option(help="Local processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address.")] = None,
    plot: Annotated[
        Path | None, Option(help="Draw the trade-off into this file too."), Writes.FILE
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.")] = False,
    resume: Annotated[
        bool, Option("--resume", help="Carry on from the folder's work, as it does by default.")
    ] = False,
    quiet: options.Quiet = False,
) -> None:
    """Train for several returns and seeds, and plot return against bits."""
    fixed: dict[str, Any] = {"min_return": options.listed(min_return, float, "--min-return")}
    fixed |= {"seeds": seeds, "seed": seed, "jobs": jobs, "scheduler": scheduler}
    fixed |= {"plot": plot, "progress": not quiet}
    flags: dict[str, Any] = {"algo": algo, "steps": steps, "device": device}
    flags["envpool"] = envpool or None
    flags |= {"wrapper": wrapper, "noise": noise, "states_only": states_only}
    settings = _settings_from(flags, assignments, reserved={"game", "output", *fixed})
    mcg.envs.find_game(game)
    rows = mcg.eval.tradeoff(game, output, **fixed, **settings)
    write_output(json.dumps(rows, indent=2) + "\n" if as_json else _table(rows), None)


def _table(rows: list[dict[str, Any]]) -> str:
    has_exact = any(row["exact_bits_a_step"] is not None for row in rows)
    lines = [["goal", "met", "return (95% interval)", "bits a step", "delivered"]]
    lines[0] += ["exact"] * has_exact
    for row in rows:
        exact = "-" if row["exact_bits_a_step"] is None else f"{row['exact_bits_a_step']:.3f}"
        met = f"{row['met']} of {row['seeds']}"
        bands = _band(row, "return", ".5g"), _band(row, "bits_a_step", ".3f")
        delivered = _band(row, "delivered_bits_a_step", ".3f")
        lines.append([f"{row['min_return']:g}", met, *bands, delivered, *[exact] * has_exact])
    return aligned(lines)


def _band(row: dict[str, Any], name: str, style: str) -> str:
    low, high = row[f"{name}_ci"]
    return format(row[name], style) + ("" if low is None else f" ({low:{style}} to {high:{style}})")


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
            raise McgError(f"--onnx-input takes NAME=ROLE, not {statement!r}")
        if roles.setdefault(name, role) != role:
            raise McgError(f"--onnx-input gives {name!r} two roles")
    return roles


def train_prior(
    output: Annotated[Path, Option("--output", "-o", help="The model's folder."), Writes.FOLDER],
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
