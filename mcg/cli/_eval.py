"""The `eval` command."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Context, Option

from mcg._utils.errors import McgError
from mcg.cli import _options as options
from mcg.cli._options import Writes
from mcg.cli._streams import aligned, interactive, write_output

_Rows = list[dict[str, Any]]
_Values = list[str] | None  # Of a flag that may be repeated, and has commas between its values.
_Measure = Literal[
    "error_rate",
    "token_error_rate",
    "overflow_rate",
    "mean_return",
    "objective",
    "mean_steps",
    "message_bits",
    "channel_bits",
    "delivered_bits",
]
# The keys that tell a table's rows apart.
_LABELS = ("sender", "receiver", "agent", "noise", "states_only", "coupler", "tokens")
_WATCHING_LABELS = ("distortion", "bytes")
# A label that has this value in every row is left out.
_USUAL = {"sender": "meme", "receiver": "meme", "states_only": False}
# Each further column's name, by its key.
_COLUMNS = {
    "token_error_rate": "token errors",
    "overflow_rate": "overflow",
    "mean_return": "return",
    "objective": "objective",
    "message_bits": "message bits",
    "channel_bits": "channel bits",
    "delivered_bits": "delivered bits",
    "wrong_messages": "wrong messages",
    "readable_bits": "readable bits",
}
_ROUNDING = 0.05  # Rounding moves no rate by more than this share of itself.
# These parameters need --view.
_ONLY_WATCHING = {"sizes", "distortion", "seconds", "episodes", "watcher", "wrong_key"}
# These need a prior over sequences.
_ONLY_SEQUENCES = {"tokens", "prompt", "top_k", "top_p", "prior_temperature"}
# These do not go with --view.
_ONLY_SENDING = {"coupler", "noise", "states_only", "dynamics", "sender", "receiver", "priority"}
_ONLY_SENDING |= {"prior", "plot", "measure", *_ONLY_SEQUENCES}


def _several(text: str, default: str | None = None, *flags: str, **more: Any) -> Any:
    text = f"{text}, with commas between."
    return Option(*flags, help=text, show_default=default or False, metavar="LIST", **more)


def _watching(text: str, *flags: str) -> Any:
    return Option(*flags, help=text, rich_help_panel="Watching")


def evaluate(
    context: Context,
    game: options.Game,
    tokens: Annotated[_Values, _several("Message lengths", "25,50,100")] = None,
    games: Annotated[int, Option("--trials", help="Messages to send for each row.")] = 100,
    coupler: Annotated[
        _Values, _several("Any that `mcg list` names, or FILE.py:NAME", "arimec")
    ] = None,
    agent: Annotated[_Values, _several("Agents")] = None,
    sender: Annotated[
        _Values, _several("Other senders than MEME's: a model's file, FILE.py:NAME or `learned`")
    ] = None,
    receiver: Annotated[
        str | None, Option(help="Their receiver, if not MEME's: a model's file or FILE.py:NAME.")
    ] = None,
    noise: Annotated[_Values, _several("Levels of actuator noise", "the agent's")] = None,
    states_only: options.StatesOnly = None,
    dynamics: options.Dynamics = None,
    prior: Annotated[
        str | None,
        Option(help="Any that `mcg send` takes, or a number of equally likely messages."),
    ] = None,
    prompt: options.Prompt = None,
    top_k: options.TopK = None,
    top_p: options.TopP = None,
    prior_temperature: options.PriorTemperature = None,
    temperature: options.Temperature = None,
    priority: Annotated[float, Option(help="What a right guess adds to the objective.")] = 1.0,
    seed: Annotated[int, Option(help="The same seed gives the same rows.")] = 0,
    jobs: Annotated[int, Option(help="Local processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address.")] = None,
    journal: Annotated[
        Path | None, Option(help="A file that keeps finished games."), Writes.JOURNAL
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Play only the games that this command has not finished.")
    ] = False,
    per_game: Annotated[
        Path | None, Option(help="Write a CSV row for each game into this file."), Writes.FILE
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV, not a table.")] = False,
    plot: Annotated[
        Path | None, Option(help="Draw the error rates into this file."), Writes.FILE
    ] = None,
    measure: Annotated[_Measure, Option(help="What --plot draws.")] = "error_rate",
    watch: Annotated[
        Literal["states", "video"] | None,
        _watching("Measure broadcasts that are read from this kind of footage.", "--view"),
    ] = None,
    sizes: Annotated[
        _Values, _several("Message sizes", "8", "--bytes", rich_help_panel="Watching")
    ] = None,
    distortion: Annotated[
        _Values, _several("Such as mirror, crop-0.85 or all", "none", rich_help_panel="Watching")
    ] = None,
    seconds: Annotated[float | None, _watching("Read a clip of this length.")] = None,
    episodes: Annotated[int | None, _watching("How many to play for each message.")] = None,
    watcher: Annotated[str | None, _watching("A folder from `mcg train-watcher`.")] = None,
    wrong_key: Annotated[bool, _watching("Read with another key.", "--wrong-key")] = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure error rates, by the paper's protocol or of watching."""
    messages = int(prior) if prior and prior.removeprefix("-").isdecimal() else None
    if as_json and as_csv:
        raise McgError("choose --json or --csv, not both")
    for is_idle, names, cause in [
        (watch, _ONLY_SENDING, "does not go with --view"),
        (not watch, _ONLY_WATCHING, "needs --view"),
        (not plot, {"measure"}, "needs --plot"),
        (not sender, {"receiver"}, "needs --sender"),
        (messages is not None, _ONLY_SEQUENCES, "does not go with a number of messages"),
    ]:
        if is_idle and (flag := options.first_given(context, names)):
            raise McgError(f"{flag} {cause}")
    given: dict[str, Any] = {"games": games, "temperature": temperature, "seed": seed}
    given |= {"jobs": jobs, "scheduler": scheduler, "progress": interactive()}
    given |= {"journal": journal, "resume": resume, "per_game": per_game}
    lists: list[tuple[str, _Values, Any, str]] = [
        ("tokens", tokens, int, "--tokens"),
        ("couplers", coupler, str, "--coupler"),
        ("agents", None if watch else agent, str, "--agent"),
        ("senders", sender, str, "--sender"),
        ("noise", noise, float, "--noise"),
        ("sizes", sizes, int, "--bytes"),
        ("distortions", distortion, str, "--distortion"),
    ]
    given |= {key: options.listed(values, *rest) for key, values, *rest in lists if values}
    if watch and agent and len(agent) > 1:
        raise McgError("--view takes one --agent")

    import mcg.eval

    mcg.eval.check_games(games)
    if tokens:
        mcg.eval.checked_lengths(given["tokens"])
    if plot:
        mcg.eval.picture_format(plot)
    if watch:
        given |= {"seconds": seconds, "episodes": episodes, "wrong_key": wrong_key}
        given |= {"agent": agent[0] if agent else None, "watcher": watcher}
        rows = mcg.eval.watch_sweep(game, watch, **given)
    else:
        given |= {"receiver": receiver, "states_only": states_only, "dynamics": dynamics}
        model = options.language_model(prior, prompt, top_k, prior_temperature, top_p)
        given |= {"prior": model if messages is None else messages, "priority": priority}
        rows = mcg.eval.sweep(game, **given)
    try:
        if as_json:
            write_output(json.dumps(rows, indent=2) + "\n", None)
        else:
            write_output(mcg.eval.as_csv(rows) if as_csv else _table(rows), None)
        if plot:
            mcg.eval.plot(rows, plot, measure=measure)
    except McgError as error:
        raise McgError(f"{error}; with --resume, no finished game is played again") from error


def _table(rows: _Rows) -> str:
    columns = {
        label.replace("_", " "): ["-" if row[label] is None else str(row[label]) for row in rows]
        for label in (*_LABELS, *_WATCHING_LABELS)
        if label in rows[0] and {row[label] for row in rows} != {_USUAL.get(label)}
    }
    style = _style(rows, "error_rate")
    columns["errors (95% interval)"] = [
        "{:{style}} ({:{style}} to {:{style}})".format(
            row["error_rate"], *row["error_rate_ci"], style=style
        )
        for row in rows
    ]
    for key in filter(rows[0].__contains__, _COLUMNS):
        style = _style(rows, key)
        columns[_COLUMNS[key]] = ["-" if it[key] is None else format(it[key], style) for it in rows]
    return aligned([list(columns), *map(list, zip(*columns.values(), strict=True))])


def _style(rows: _Rows, key: str) -> str:
    """Give a column the digits that its narrowest interval supports, and hide no small rate."""
    if f"{key}_ci" not in rows[0]:
        return ".0f"
    ends = [row[f"{key}_ci"] for row in rows if None not in row[f"{key}_ci"]]
    radii = [(high - low) / 2 for low, high in ends if not math.isclose(low, high)]
    digits = max(math.ceil(-math.log10(min(radii))), 0) if radii else 1
    if key.endswith("_rate"):
        digits, rates = max(digits, 2), [row[key] for row in rows if row[key]]
        while any(abs(round(rate, digits) - rate) > _ROUNDING * rate for rate in rates):
            digits += 1
    return f".{digits}f"
