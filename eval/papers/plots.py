"""The plots of `paper.py`: our curves over the points that Sokota et al. (2024) published.

`data/paper-figures.csv` holds those points with their 95% intervals. They were recovered from the
vector coordinates of the figures in the published PDF (PMLR volume 244, `sokota24a`).
"""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = dict[str, Any]

with (Path(__file__).parents[1] / "data" / "paper-figures.csv").open() as file:
    PUBLISHED = list(csv.DictReader(file))

# The paper's algorithms share their colours with the published points.
COLOURS = {
    "arimec-exact": "C0",
    "fimec-shuffled": "C1",
    "fimec": "C3",
    "arimec": "C2",
    "interval": "C4",
}
PUBLISHED_COLOURS = {"ARIMEC": "C0", "FIMEC": "C1"}
# The keyed figure's entropy is labelled in bytes, but is 1 / ln 2 too large for that.
BITS_A_PUBLISHED_UNIT = 8 * math.log(2)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels side by side."""
    figure = Figure((5.2 * count, 4.2), dpi=100, layout="constrained")
    return figure, [figure.add_subplot(1, count, place + 1) for place in range(count)]


def having(rows: list[Row], **values: Any) -> list[Row]:
    """Return the rows that have all of these values."""
    return [row for row in rows if all(row[key] == value for key, value in values.items())]


def draw_ours(axes: Axes, rows: list[Row], x: str, y: str, **style: Any) -> None:
    """Draw a measure as a line, with its interval as a band."""
    if not rows:
        return
    rows = sorted(rows, key=lambda row: row[x])
    sizes = [row[x] for row in rows]
    axes.plot(sizes, [row[y] for row in rows], marker=".", **style)
    low, high = np.array([row[f"{y}_ci"] for row in rows], float).T
    axes.fill_between(sizes, low, high, color=style["color"], alpha=0.12, linewidth=0)


def draw_published(axes: Axes, figure: str, series: str, scale: Any = 1.0, **style: Any) -> None:
    """Draw a published series as hollow markers. `scale` is one factor, or one for each point."""
    points = having(PUBLISHED, figure=figure, series=series)
    columns = ("x", "mean", "ci_low", "ci_high")
    sizes, *values = np.array([[point[key] for key in columns] for point in points], float).T
    mean, low, high = np.array(values) * scale
    style = {"marker": "s", "linestyle": "none", "markerfacecolor": "none"} | style
    axes.errorbar(sizes, mean, [mean - low, high - mean], **style)


def finish(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    """Label a panel."""
    axes.set(xlabel=x_label, ylabel=y_label, title=title)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small")


def plot_games(rows: list[Row]) -> Figure:
    """Token error rates, with a panel for each of our agents."""
    agents = list(dict.fromkeys((row["game"], row["agent"]) for row in rows))
    figure, all_axes = panels(len(agents))
    for axes, (game, agent) in zip(all_axes, agents, strict=True):
        for coupler, colour in COLOURS.items():
            curve = having(rows, agent=agent, coupler=coupler)
            draw_ours(axes, curve, "tokens", "token_error_rate", color=colour, label=coupler)
        name = f"{game}_token_error"
        published = dict.fromkeys(point["series"] for point in having(PUBLISHED, figure=name))
        for place, series in enumerate(published):
            method, _, temperature = series.partition("_loginvtemp=")
            label = f"paper: {method}, log 1/T = {temperature}"
            style = {"color": PUBLISHED_COLOURS[method], "marker": "s^"[place % 2], "label": label}
            draw_published(axes, name, series, **style)
        axes.set(xscale="log", ylim=(-0.03, 1.03))
        ticks = [10, 20, 50, 100, 200] + ([500, 1000, 2000] if game == "CodePong" else [])
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        finish(axes, "Message length (tokens)", "Token error rate", f"{game}, agent {agent}")
    return figure


def plot_keyed(rows: list[Row]) -> Figure:
    """Joint entropy and byte error rate, the second also as wrong bytes over 100."""
    figure, (entropy, errors, per_100) = panels(3)
    for coupler, method in [("arimec-exact", "ARIMEC"), ("fimec", "FIMEC")]:
        curve = having(rows, coupler=coupler)
        ours = {"color": PUBLISHED_COLOURS[method], "label": coupler}
        theirs = ours | {"label": f"paper: {method}"}
        draw_ours(entropy, curve, "size", "joint_bits", **ours)
        draw_published(
            entropy, "stego_joint_entropy_bytes", method, BITS_A_PUBLISHED_UNIT, **theirs
        )
        draw_ours(errors, curve, "size", "token_error_rate", **ours)
        draw_ours(per_100, list(map(wrong_bytes_over_100, curve)), "size", "share", **ours)
        for axes in (errors, per_100):
            draw_published(axes, "stego_byte_error", method, **theirs)
    finish(entropy, "Ciphertext (bytes)", "Joint entropy (bits; the paper's times 8 ln 2)")
    finish(errors, "Ciphertext (bytes)", "Byte error rate")
    finish(per_100, "Ciphertext (bytes)", "Wrong bytes over 100")
    return figure


def wrong_bytes_over_100(row: Row) -> Row:
    """Rescale a keyed row's byte error rate to what the published one appears to count."""
    scale = row["size"] / 100
    interval = scale * np.array(row["token_error_rate_ci"], float)
    return {"size": row["size"], "share": scale * row["token_error_rate"], "share_ci": interval}


def plot_linguistic(rows: list[Row]) -> Figure:
    """Token error rate against the plaintext's length, with a panel for each cover's length."""
    figure, all_axes = panels(2)
    for axes, tokens in zip(all_axes, (100, 50), strict=True):
        for coupler, colour in COLOURS.items():
            curve = having(rows, coupler=coupler, cover_tokens=tokens)
            draw_ours(axes, curve, "size", "token_error_rate", color=colour, label=coupler)
        for method, colour in PUBLISHED_COLOURS.items():
            label = f"paper: {method}"
            draw_published(axes, "linguistic_token_error", method, color=colour, label=label)
        finish(axes, "Plaintext (tokens)", "Token error rate", f"Our cover has {tokens} tokens")
    return figure


def plot_merging(rows: list[Row]) -> Figure:
    """Joint entropy against the number of components, with a panel for each cover's length."""
    figure, all_axes = panels(2)
    for axes, tokens in zip(all_axes, (10, 20), strict=True):
        for merge, colour in [(False, "C3"), (True, "C0")]:
            label = "with merging" if merge else "without merging"
            curve = having(rows, cover_tokens=tokens, merge=merge)
            draw_ours(axes, curve, "size", "joint_bits", color=colour, label=label)
            series = f"{tokens}tokens_{'merge' if merge else 'nomerge'}"
            style = {"color": colour, "label": f"paper: {label}"}
            draw_published(axes, "merging_joint_entropy_bits", series, **style)
        finish(axes, "Components", "Joint entropy (bits)", f"A cover of {tokens} tokens")
    return figure


# Each figure's name, and the function that draws its rows.
PLOTS = {
    "games": plot_games,
    "keyed": plot_keyed,
    "linguistic": plot_linguistic,
    "merging": plot_merging,
}
