"""The `tradeoff` command."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mcg
from mcg.cli import _options as options
from mcg.cli._streams import aligned, write_output
from mcg.cli._train import Algo, Device, Set, Steps, settings_from


def tradeoff(
    game: options.Game,
    min_return: Annotated[str, Option(help="The goals, with commas between.")],
    output: Annotated[Path, Option("--output", "-o", help="A folder for the agents and the plot.")],
    seeds: Annotated[int, Option(help="Agents for each goal.")] = 3,
    seed: Annotated[int, Option(help="The first of their seeds.")] = 0,
    algo: Algo = None,
    steps: Steps = None,
    assignments: Set = None,
    device: Device = None,
    jobs: Annotated[int, Option(help="Local processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the trade-off into this file too.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.")] = False,
    quiet: options.Quiet = False,
) -> None:
    """Train for several returns and seeds, and plot return against bits. Run it again to resume."""
    fixed: dict[str, Any] = {"min_return": options.listed(min_return, float, "--min-return")}
    fixed |= {"seeds": seeds, "seed": seed, "jobs": jobs, "scheduler": scheduler}
    fixed |= {"plot": plot, "progress": not quiet}
    flags = {"algo": algo, "steps": steps, "device": device}
    settings = settings_from(flags, assignments, reserved={"game", "output", *fixed})
    rows = mcg.eval.tradeoff(game, output, **fixed, **settings)
    write_output(json.dumps(rows, indent=2) + "\n" if as_json else _table(rows), None)


def _table(rows: list[dict[str, Any]]) -> str:
    has_exact = any(row["exact_bits_a_step"] is not None for row in rows)
    lines = [["goal", "met", "return (95% interval)", "bits a step", *["exact"] * has_exact]]
    for row in rows:
        exact = "-" if row["exact_bits_a_step"] is None else f"{row['exact_bits_a_step']:.3f}"
        met = f"{row['met']} of {row['seeds']}"
        bands = _band(row, "return", ".2f"), _band(row, "bits_a_step", ".3f")
        lines.append([f"{row['min_return']:g}", met, *bands, *[exact] * has_exact])
    return aligned(lines)


def _band(row: dict[str, Any], name: str, style: str) -> str:
    low, high = row[f"{name}_ci"]
    return format(row[name], style) + ("" if low is None else f" ({low:{style}} to {high:{style}})")
