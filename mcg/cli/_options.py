"""Arguments that several commands share. An option has one name and one meaning."""

from collections.abc import Callable, Container
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Context, Option

from mcg._utils.errors import McgError

if TYPE_CHECKING:
    from mcg.priors import PriorLike

_Item = TypeVar("_Item")


class Writes(Enum):
    """Marks a parameter as an output, as in `Annotated[Path, Option(...), Writes.FILE]`."""

    FILE = auto()
    RESULT = auto()  # A file, or standard output for None, which is what `-` becomes.
    JOURNAL = auto()  # A file that the command reads back and extends.
    FOLDER = auto()  # Unless it is empty, it needs `--overwrite` or `--resume`, if there is one.
    LOG_FOLDER = auto()  # A folder that only gains files, so that runs may share it.


Game = Annotated[str, Argument(help="A game from `mcg list`, a TOML file or a Gymnasium id.")]
Text = Annotated[str | None, Argument(help="The message. Without it, --file or standard input.")]
File = Annotated[Path | None, Option("--file", help="A file to send. - is standard input.")]
MessageOutput = Annotated[
    Path | None,
    Option("--output", "-o", help="Where to write the message, if not standard output."),
    Writes.RESULT,
]
Agent = Annotated[
    str | None, Option(help="A bundled agent, an agent's folder, a model's file, or FILE.py:NAME.")
]
Temperature = Annotated[
    float | None,
    Option(
        "--agent-temperature",
        help="For a model's file: divides its logits or values, or sets its standard deviation.",
    ),
]
Prior = Annotated[
    str | None,
    Option(
        help="english (the default), gpt2, distilgpt2, bytes, a model folder, a GGUF file, or a "
        "hub id as OWNER/NAME[@REVISION]. MODEL:int8, as in gpt2:int8, is faster."
    ),
]
Prompt = Annotated[
    str | None, Option("--prior-prompt", help="Text that the prior sees before the message.")
]
TopK = Annotated[
    int | None,
    Option("--prior-top-k", help="The prior's top k, by default 50. 0 is every token."),
]
TopP = Annotated[
    float | None,
    Option("--prior-top-p", help="The prior's top p. Alone, it lifts the default top k."),
]
PriorTemperature = Annotated[float | None, Option(help="Divides the prior's logits.")]
Coupler = Annotated[
    str,
    Option(help="arimec, interval, another that `mcg list` names, or your own as FILE.py:NAME."),
]
StatesOnly = Annotated[
    bool | None,
    Option(
        "--states-only/--with-actions",
        help="Whether the receiver sees no actions. By default, as the agent was trained.",
    ),
]
Dynamics = Annotated[
    str | None,
    Option(help="FILE.py:NAME, which gives each action's likelihood from two states in a row."),
]
FixedSeed = Annotated[int, Option(help="The same seed repeats the run.")]
AgentOutput = Annotated[Path, Option("--output", "-o", help="The agent's folder."), Writes.FOLDER]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run wrote.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Seed = Annotated[int | None, Option(help="The same seed repeats the run.")]
Video = Annotated[
    Path | None, Option(help="A .gif or .mp4 of the game and the receiver's guess."), Writes.FILE
]


def first_given(context: Context, names: Container[str]) -> str | None:
    """Return the flag or argument of the first of some parameters that the user gave."""
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and source and source.name != "DEFAULT":
            return parameter.opts[0]
    return None


def listed(given: list[str], convert: Callable[[str], _Item], flag: str) -> list[_Item]:
    """Read a flag's values, which have commas between them. A repeated flag adds to them."""
    text = ",".join(given)
    items = [item.strip() for item in text.split(",") if item.strip()]
    if text and not items:
        raise McgError(f"{flag} takes values with commas between, not {text!r}")
    try:
        return list(map(convert, items))
    except ValueError as error:
        raise McgError(f"{flag} takes numbers with commas between, not {text!r}") from error


def language_model(
    name: str | None,
    prompt: str | None,
    top_k: int | None,
    temperature: float | None,
    top_p: float | None = None,
    load: Callable[..., "PriorLike"] | None = None,
) -> "PriorLike":
    """Combine a model's flags. Without settings, the name is passed on as it is.

    `load` takes the place of `load_prior`.
    """
    from mcg.priors import load_prior

    given = {"prompt": prompt, "top_k": top_k, "top_p": top_p, "temperature": temperature}
    settings: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if top_k == 0:
        settings["top_k"] = None
    if not settings:
        return name
    model = (load or load_prior)(name, **settings)
    if model is None:
        raise McgError("uniform bytes have no prompt, top-k, top-p or temperature")
    return model
