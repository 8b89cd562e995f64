"""Figures of a sweep's rows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file
from mcg.coupling import COUPLERS

Rows = Sequence[dict[str, Any]]

# What `plot` can draw, with the label of its axis.
_MEASURES = {
    "error_rate": "Message error rate",
    "token_error_rate": "Token error rate",
    "overflow_rate": "Overflow rate",
    "mean_return": "Return",
    "objective": "Objective",
    "mean_steps": "Steps",
    "message_bits": "Message bits",
    "channel_bits": "Channel bits",
    "delivered_bits": "Delivered bits",
}


def plot(rows: Rows, path: PathLike, *, measure: str = "error_rate") -> None:
    """Draw a measure against message length, with a panel for each agent and channel.

    With only one length, the methods stand side by side. One that needs no agent is in each panel
    of its channel.

    Args:
        rows: From `sweep`. Those that lack the measure are left out.
        path: Its ending chooses the format, such as .png, .svg or .pdf.
        measure: Any that has an interval.
    """
    if measure not in _MEASURES:
        raise McgError(f"cannot plot {measure!r}; choose from {', '.join(_MEASURES)}")
    drawn = [
        {"states_only": False, **row, "method": _method_of(row)}
        for row in rows
        if row.get(measure) is not None
    ]
    if rows and not drawn:
        raise McgError(f"no row has {measure}, so there is nothing to plot")
    panels = _grouped(drawn, "agent", "noise", "states_only")
    for key in [key for key in panels if key[0] is None]:
        if hosts := [other for other in panels if other[0] is not None and other[1:] == key[1:]]:
            guests = panels.pop(key)
            panels |= {host: panels[host] + guests for host in hosts}
    colours, (figure, panel_axes) = _colours(drawn, "method"), _new_figure(len(panels))
    for axes, ((agent, noise, states_only), panel) in zip(panel_axes, panels.items(), strict=True):
        has_curves = len(_grouped(panel, "tokens")) > 1
        (_draw_lengths if has_curves else _draw_methods)(axes, panel, measure, colours)
        title = agent, noise and f"noise {noise:g}", states_only and "states only"
        axes.set(title=_as_text(", ".join(filter(None, title))), ylabel=_MEASURES[measure])
        if has_curves and measure.endswith("_rate"):
            axes.set_ylim(-0.03, 1.03)
    save_figure(figure, path)


def _method_of(row: dict[str, Any]) -> str:
    """MEME goes by its coupler's name. Another sender names MEME's receiver by that too."""
    sender, coupler = row.get("sender", "meme"), row["coupler"]
    return coupler if sender == "meme" else f"{sender} to {coupler}" if coupler else sender


def _draw_lengths(axes: Axes, rows: Rows, measure: str, colours: dict[Any, str]) -> None:
    lines = []
    for (method,), curve in _grouped(rows, "method").items():
        curve.sort(key=lambda row: row["tokens"])
        lines.append(_draw_curve(axes, curve, "tokens", measure, method, colours[method]))
        if measure == "error_rate":
            floor = np.array([row["overflow_rate"] for row in curve], np.float64)
            axes.plot([row["tokens"] for row in curve], floor, ":", color=colours[method])
    if measure == "error_rate":
        lines += axes.plot([], [], ":", color="grey", label="message exceeds episode")
    axes.set_xlabel("Message length (tokens)")
    axes.legend(handles=lines, fontsize="small")


def _draw_methods(axes: Axes, rows: Rows, measure: str, colours: dict[Any, str]) -> None:
    for place, row in enumerate(rows):
        colour = colours[row["method"]]
        axes.plot([place] * 2, np.array(row[f"{measure}_ci"], np.float64), color=colour)
        axes.plot(place, row[measure], "o", color=colour)
    methods = [_as_text(row["method"]) for row in rows]
    axes.set_xticks(range(len(rows)), methods, rotation=20, ha="right")
    axes.set_xlim(-0.5, len(rows) - 0.5)
    axes.grid(alpha=0.3)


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
        curves = _grouped(rows, by).items()
        lines = [_draw_curve(axes, it, x[0], key, name, colours[name]) for (name,), it in curves]
        axes.set(xlabel=x[1], ylabel=label)
        if log:
            ticks = sorted({row[x[0]] for row in rows})
            axes.set_xscale("log")
            axes.set_xticks(ticks, map(str, ticks))
            axes.minorticks_off()
        axes.legend(handles=lines, fontsize="small")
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


def _draw_curve(axes: Axes, rows: Rows, x: str, y: str, label: str, colour: str) -> Line2D:
    """Draw a measure with its interval. A legend that is not given the curve may leave it out."""
    xs = [row[x] for row in rows]
    [curve] = axes.plot(xs, [row[y] for row in rows], "o-", ms=4, color=colour)
    curve.set_label(_as_text(label))
    low, high = np.array([row[f"{y}_ci"] for row in rows], np.float64).T
    axes.fill_between(xs, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.grid(alpha=0.3)
    return curve


def _as_text(name: Any) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def _colours(rows: Rows, key: str) -> dict[Any, str]:
    """Built-in couplers keep their colours from figure to figure, and no other curve takes them."""
    names = [row[key] for row in rows]
    ordered = dict.fromkeys([*COUPLERS, *names] if key in ("coupler", "method") else names)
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
