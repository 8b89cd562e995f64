"""A run's learning curves: in TensorBoard as it goes, and in files at its end."""

import csv
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from stable_baselines3.common.logger import (
    HumanOutputFormat,
    KVWriter,
    Logger,
    TensorBoardOutputFormat,
)
from stable_baselines3.common.utils import get_latest_run_id

from mcg._utils.errors import McgError
from mcg._utils.files import atomic_file
from mcg.train._settings import Settings

Rows = list[dict[str, Any]]

_LABELS = {"return": "Return", "bits_a_step": "Bits a step", "temperature": "Temperature"}
_LOG_RANGE = 100  # Temperatures that differ by more than this factor get a logarithmic axis.


@contextmanager
def open_logger(name: str, settings: Settings, is_resumed: bool) -> Iterator[Logger]:
    """Give a run its logger. As in Stable-Baselines3, each run has a numbered folder of events."""
    formats: list[KVWriter] = []
    folder = None
    if settings.tensorboard_log is not None:
        number = get_latest_run_id(settings.tensorboard_log, name) + (not is_resumed)
        folder = str(Path(settings.tensorboard_log, f"{name}_{max(number, 1)}"))
        try:
            formats.append(TensorBoardOutputFormat(folder))
        except OSError as error:
            raise McgError(f"cannot write {folder}: {error.strerror}") from error
    if settings.algorithm_options.get("verbose"):
        formats.append(HumanOutputFormat(sys.stdout))
    logger = Logger(folder, formats)
    try:
        yield logger
    finally:
        logger.close()


def add_point(
    rows: Rows, logger: Logger, step: int, mean_return: float, bits: float, temperature: float
) -> None:
    """Add a row to the curves, and log it. `bits` is for one step."""
    rows.append({"step": step} | dict(zip(_LABELS, (mean_return, bits, temperature), strict=True)))
    for key in _LABELS:
        logger.record(f"curves/{key}", rows[-1][key])
    logger.dump(step)


def write_curves(folder: Path, rows: Rows, goal: float | None, x_label: str) -> None:
    """Write `curves.csv` and `curves.png` into an agent's folder."""
    text = io.StringIO()
    writer = csv.DictWriter(text, ["step", *_LABELS], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with atomic_file(folder / "curves.csv") as file:
        file.write(text.getvalue().encode())
    _plot(folder / "curves.png", rows, goal, x_label)


def _plot(path: Path, rows: Rows, goal: float | None, x_label: str) -> None:
    figure = Figure((6, 6), dpi=100)
    panels = figure.subplots(len(_LABELS), sharex=True)
    figure.subplots_adjust(left=0.14, right=0.96, bottom=0.09, top=0.97)
    for axes, (key, label) in zip(panels, _LABELS.items(), strict=True):
        axes.plot([row["step"] for row in rows], [row[key] for row in rows], ".-", ms=3)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    if goal is not None:
        panels[0].axhline(goal, color="grey", linestyle="--", label="goal")
        panels[0].legend(fontsize="small")
    temperatures = [row["temperature"] for row in rows if row["temperature"] > 0]
    if temperatures and max(temperatures) > _LOG_RANGE * min(temperatures):
        panels[-1].set_yscale("log", nonpositive="mask")
        panels[-1].minorticks_off()
    panels[-1].set_xlabel(x_label)
    with atomic_file(path) as file:
        figure.savefig(file, format="png")
