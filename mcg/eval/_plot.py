"""Figures of a sweep's rows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file
from mcg.coupling import COUPLERS

Rows = Sequence[dict[str, Any]]


def plot(rows: Rows, path: PathLike) -> None:
    """Draw error rate against message length, with a panel for each agent and noise level.

    Args:
        rows: From `sweep`.
        path: Its ending chooses the format, such as .png, .svg or .pdf.
    """
    panels, colours = _grouped(rows, "agent", "noise"), _colours(rows, "coupler")
    figure, panel_axes = _new_figure(len(panels))
    for axes, ((agent, noise), panel) in zip(panel_axes, panels.items(), strict=True):
        for (coupler,), curve in _grouped(panel, "coupler").items():
            curve.sort(key=lambda row: row["tokens"])
            _draw_curve(axes, curve, "tokens", "error_rate", coupler, colours[coupler])
            floor = [row["overflow_rate"] for row in curve]
            axes.plot([row["tokens"] for row in curve], floor, ":", color=colours[coupler])
        axes.plot([], [], ":", color="grey", label="message exceeds episode")
        title = f"{agent}, noise {noise:g}" if noise else agent
        axes.set(title=title, xlabel="Message length (tokens)", ylabel="Message error rate")
        axes.set_ylim(-0.03, 1.03)
        axes.legend(fontsize="small")
    save_figure(figure, path)


def plot_curves(
    rows: Rows,
    path: PathLike,
    x: tuple[str, str],
    ys: dict[str, str],
    *,
    by: str = "coupler",
    log: bool = False,
) -> None:
    """Draw a panel for each measure, with a curve and its intervals for each group of rows.

    Args:
        rows: Each has the measures, and their intervals under `<measure>_ci`.
        path: Its ending chooses the format.
        x: The horizontal axis's key and label.
        ys: Each measure's key and label.
        by: The key whose values name the curves.
        log: Make the horizontal axis logarithmic.
    """
    (figure, panels), colours = _new_figure(len(ys)), _colours(rows, by)
    for axes, (key, label) in zip(panels, ys.items(), strict=True):
        for (name,), curve in _grouped(rows, by).items():
            _draw_curve(axes, curve, x[0], key, name, colours[name])
        axes.set(xlabel=x[1], ylabel=label)
        if log:
            ticks = sorted({row[x[0]] for row in rows})
            axes.set_xscale("log")
            axes.set_xticks(ticks, map(str, ticks))
            axes.minorticks_off()
        axes.legend(fontsize="small")
    save_figure(figure, path)


def _grouped(rows: Rows, *keys: str) -> dict[tuple[Any, ...], list[dict[str, Any]]]:
    """Sort rows into lists by their values for `keys`."""
    if not rows:
        raise McgError("there are no rows to plot")
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _new_figure(panels: int) -> tuple[Figure, list[Axes]]:
    """Lay out panels, up to three abreast."""
    columns = min(panels, 3)
    lines = -(-panels // columns)
    figure = Figure((5 * columns, 3.6 * lines), dpi=110, layout="constrained")
    return figure, [figure.add_subplot(lines, columns, place + 1) for place in range(panels)]


def _draw_curve(axes: Axes, rows: Rows, x: str, y: str, label: str, colour: str) -> None:
    """Draw a measure with its interval."""
    xs = [row[x] for row in rows]
    axes.plot(xs, [row[y] for row in rows], "o-", ms=4, color=colour, label=label)
    low, high = np.array([row[f"{y}_ci"] for row in rows], np.float64).T
    axes.fill_between(xs, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.grid(alpha=0.3)


def _colours(rows: Rows, key: str) -> dict[Any, str]:
    """Built-in couplers keep their colours from figure to figure, and no other curve takes them."""
    names = [row[key] for row in rows]
    ordered = dict.fromkeys([*COUPLERS, *names] if key == "coupler" else names)
    return {name: f"C{place}" for place, name in enumerate(ordered)}


def picture_format(path: PathLike) -> str:
    """Return the format that a path's ending names."""
    ending = Path(path).suffix.lower().removeprefix(".") or "png"
    if ending not in FigureCanvasBase.get_supported_filetypes():
        raise McgError(f"cannot draw {path}: use an ending such as .png, .svg or .pdf")
    return ending


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically."""
    with atomic_file(path) as file:
        figure.savefig(file, format=picture_format(path))
