"""The `eval` command."""

import csv
import io
import json
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Context, Option

from mcg._utils.errors import McgError
from mcg.cli import _options as options
from mcg.cli._options import Writes
from mcg.cli._streams import aligned, interactive, write_output

_Rows = list[dict[str, Any]]
# The keys that tell a table's rows apart.
_LABELS = ("agent", "noise", "coupler", "tokens", "distortion", "bytes")
# Each further column's name, with its key and format.
_COLUMNS = {
    "token errors": ("token_error_rate", ".3f"),
    "overflow": ("overflow_rate", ".2f"),
    "return": ("mean_return", ".1f"),
    "objective": ("objective", ".1f"),
    "message bits": ("message_bits", ".0f"),
    "channel bits": ("channel_bits", ".0f"),
    "wrong messages": ("wrong_messages", "d"),
    "readable bits": ("readable_bits", ".0f"),
}
# These parameters need --view.
_ONLY_WATCHING = {"sizes", "distortion", "seconds", "episodes", "watcher", "wrong_key"}
# These do not go with it.
_ONLY_SENDING = {"tokens", "coupler", "noise", "priority", "plot"}
_ONLY_SENDING |= {"prior", "prompt", "top_k", "top_p", "prior_temperature"}


def _watching(text: str, *flags: str) -> Any:
    return Option(*flags, help=text, rich_help_panel="Watching")


def evaluate(
    context: Context,
    game: options.Game,
    tokens: Annotated[str, Option(help="Message lengths, with commas between.")] = "25,50,100",
    games: Annotated[int, Option("--trials", help="Messages to send for each row.")] = 100,
    coupler: Annotated[
        str, Option(help="Any that `mcg list` names, or FILE.py:NAME, with commas between.")
    ] = "arimec",
    agent: Annotated[str, Option(help="Agents, with commas between.")] = "",
    noise: Annotated[str, Option(help="Levels of actuator noise, with commas between.")] = "0",
    prior: options.Prior = None,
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
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV, not a table.")] = False,
    plot: Annotated[
        Path | None, Option(help="Draw the error rates into this file."), Writes.FILE
    ] = None,
    watch: Annotated[
        Literal["states", "video"] | None,
        _watching("Measure broadcasts that are read from this kind of footage.", "--view"),
    ] = None,
    sizes: Annotated[str, _watching("Message sizes, with commas between.", "--bytes")] = "8",
    distortion: Annotated[str, _watching("Such as mirror,crop-0.85,handheld, or all.")] = "none",
    seconds: Annotated[float | None, _watching("Read a clip of this length.")] = None,
    episodes: Annotated[int | None, _watching("How many to play for each message.")] = None,
    watcher: Annotated[str | None, _watching("A folder from `mcg train-watcher`.")] = None,
    wrong_key: Annotated[bool, _watching("Read with another key.", "--wrong-key")] = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure error rates, by the paper's protocol or of watching. Run it again to resume it."""
    import mcg.eval
    from mcg.eval import picture_format

    if as_json and as_csv:
        raise McgError("choose --json or --csv, not both")
    if plot:
        picture_format(plot)
    ignored = options.first_given(context, _ONLY_SENDING if watch else _ONLY_WATCHING)
    if ignored:
        raise McgError(f"{ignored} {'does not go with' if watch else 'needs'} --view")
    shared: dict[str, Any] = {"games": games, "temperature": temperature, "seed": seed}
    shared |= {"jobs": jobs, "scheduler": scheduler, "journal": journal, "progress": interactive()}
    if watch:
        rows = mcg.eval.watch_sweep(
            game,
            watch,
            sizes=options.listed(sizes, int, "--bytes"),
            distortions=options.listed(distortion, str, "--distortion"),
            seconds=seconds,
            episodes=episodes,
            wrong_key=wrong_key,
            agent=agent or None,
            watcher=watcher,
            **shared,
        )
    else:
        rows = mcg.eval.sweep(
            game,
            tokens=options.listed(tokens, int, "--tokens"),
            couplers=options.listed(coupler, str, "--coupler"),
            agents=options.listed(agent, str, "--agent"),
            noise=options.listed(noise, float, "--noise"),
            prior=options.language_model(prior, prompt, top_k, prior_temperature, top_p),
            priority=priority,
            **shared,
        )
    if as_json:
        write_output(json.dumps(rows, indent=2) + "\n", None)
    else:
        write_output(_csv(rows) if as_csv else _table(rows), None)
    if plot:
        mcg.eval.plot(rows, plot)


def _csv(rows: _Rows) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    flat = [_flattened(row) for row in rows]
    writer.writerows([flat[0].keys(), *(row.values() for row in flat)])
    return text.getvalue()


def _flattened(row: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        stem = key.removesuffix("_ci")
        flat |= {key: value} if stem == key else {f"{stem}_low": value[0], f"{stem}_high": value[1]}
    return flat


def _table(rows: _Rows) -> str:
    labels = [label for label in _LABELS if label in rows[0]]
    columns = {name: column for name, column in _COLUMNS.items() if column[0] in rows[0]}
    lines = [[*labels, "errors (95% interval)", *columns]]
    for row in rows:
        errors = "{:.2f} ({:.2f} to {:.2f})".format(row["error_rate"], *row["error_rate_ci"])
        measures = [
            "-" if row[key] is None else format(row[key], style) for key, style in columns.values()
        ]
        lines.append([*(str(row[label]) for label in labels), errors, *measures])
    return aligned(lines)
