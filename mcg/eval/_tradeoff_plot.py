"""The figure of a trade-off between return and bits."""

from matplotlib.figure import Figure

from mcg._utils.files import PathLike
from mcg.eval._plot import Rows, save_figure

_BELOW_THE_GOALS = 0.3  # The exact curve is drawn this share of the returns' range below them.


def plot_tradeoff(rows: Rows, exact: Rows, title: str, path: PathLike) -> None:
    """Draw each agent, the mean for each goal with its intervals, and any `exact` curve."""
    figure = Figure((5.5, 4), dpi=110, layout="constrained")
    axes = figure.add_subplot()
    runs = [run for row in rows for run in row["runs"]]
    axes.plot(*_points(runs), ".", color="C0", alpha=0.4, label="one seed")
    axes.plot(*_points(rows), "o-", ms=4, color="C0", label="mean, with 95% intervals")
    for row in rows:
        axes.axhline(row["min_return"], color="grey", linestyle=":", linewidth=0.8)
        if row["seeds"] > 1:
            axes.plot(row["bits_a_step_ci"], [row["return"]] * 2, color="C0", linewidth=1)
            axes.plot([row["bits_a_step"]] * 2, row["return_ci"], color="C0", linewidth=1)
    axes.plot([], [], ":", color="grey", label="goals")
    if exact:
        # Random play can be so bad that the whole curve would squeeze the goals into one line.
        lowest = min(rows[0]["min_return"], *(run["return"] for run in runs))
        best = max(point["return"] for point in exact)
        floor = lowest - _BELOW_THE_GOALS * abs(best - lowest)
        shown = max((at for at, point in enumerate(exact) if point["return"] >= floor), default=0)
        axes.plot(*_points(exact[: shown + 2]), color="C1", zorder=1, label="exact")
    axes.set(title=title, xlabel="Bits a step", ylabel="Return")
    axes.legend(fontsize="small")
    save_figure(figure, path)


def _points(rows: Rows) -> tuple[list[float], list[float]]:
    return [row["bits_a_step"] for row in rows], [row["return"] for row in rows]
