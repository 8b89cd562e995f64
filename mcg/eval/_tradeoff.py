"""Return against bits: an agent for each goal and seed, and their means across seeds."""

import json
import math
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
from matplotlib.figure import Figure

from mcg._utils.errors import McgError
from mcg._utils.files import (
    PathLike,
    atomic_file,
    atomic_folder,
    check_writable,
    sole_writer,
    unwinding_on_sigterm,
)
from mcg._utils.workers import worker_pool
from mcg.envs import GameSpec, game_or_function, registration_of
from mcg.eval._plot import Rows, picture_format, save_figure
from mcg.eval._run import as_list
from mcg.eval._statistics import Row, estimate_of_few
from mcg.train import (
    check_same_run,
    describe,
    exact_curve,
    figure,
    planned_game,
    run_of,
    table_of,
    train,
    training_of,
)

_MEASURES = ("return", "bits_a_step", "bits_a_game")
_OF_ONE_RUN = {"callback", "keep_checkpoint", "overwrite", "resume", "start_from"}


class _Task(NamedTuple):
    """One agent to train."""

    min_return: float
    seed: int
    folder: Path


def tradeoff(
    game: PathLike | GameSpec | Callable[[], gym.Env[Any, Any]],
    output: PathLike,
    *,
    min_return: Sequence[float],
    seeds: int = 3,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    plot: PathLike | None = None,
    progress: bool = False,
    **settings: Any,
) -> list[Row]:
    """Train agents for several goals and seeds, and plot their return against their bits.

    Call it again to resume it, or to add goals or seeds. Finished agents are not trained again,
    and keep their rows. A folder whose game or settings were others is refused.

    Args:
        game: As for `mcg.train.train`.
        output: A folder. It gets each agent as `return-R/seed-N`, and `tradeoff.json` and
            `tradeoff.png`.
        min_return: The goals.
        seeds: Agents for each goal.
        seed: The first of their seeds.
        jobs: Local processes.
        scheduler: A Dask scheduler's address, to use in place of local processes.
        plot: Another file to draw into. Its ending chooses the format.
        progress: Report each finished agent on standard error.
        **settings: Any other of `mcg.train.train`'s, such as `wrapper`, `noise` and `states_only`.

    Returns:
        One dict for each goal, with the means across seeds of `return`, `bits_a_step` and
        `bits_a_game`, and their 95% intervals under `<measure>_ci`. `runs` has each agent's own
        figures, and `met` counts those that met the goal. `exact_bits_a_step` is None unless the
        game has a transition table.
    """
    spec, folder = game_or_function(game), Path(output)
    goals = sorted(set(map(float, as_list(min_return))))
    if not goals or min(seeds, jobs) < 1:
        raise McgError("a trade-off needs at least one goal, one seed and one job")
    if not all(map(math.isfinite, goals)):
        raise McgError(f"each goal must be a number, and they are {goals}")
    if scheduler and jobs > 1:
        raise McgError("give jobs or a scheduler, not both")
    for key in settings.keys() & _OF_ONE_RUN:
        raise McgError(f"{key} is for one run of training, and not for a trade-off")
    with sole_writer(folder), unwinding_on_sigterm():
        check_writable(folder, folder=True)
        if plot:
            picture_format(plot)
            if Path(plot).parent.resolve() != folder.resolve():
                check_writable(plot)
        played, resolved = planned_game(spec, settings | {"min_return": goals[0], "seed": seed})
        asked = {
            _Task(goal, each, folder / f"return-{goal:.12g}" / f"seed-{each}")
            for goal in goals
            for each in range(seed, seed + seeds)
        }
        finished = _finished(folder, describe(played, resolved))
        missing = sorted(task for task in asked if task.folder not in finished)
        for done, task in enumerate(_train_all(missing, spec, settings, jobs, scheduler), 1):
            finished[task.folder] = task
            if progress:
                result = training_of(task.folder)["result"]
                figures = f"return {figure(result['return'])}, {figure(result['bits_a_step'])} bits"
                print(
                    f"{done} of {len(missing)}: {task.folder} has {figures} a step", file=sys.stderr
                )

        tasks = sorted(finished.values())
        goals = sorted({task.min_return for task in tasks})
        with played.make_env() as env:
            table = table_of(env, resolved.noise, resolved.states_only)
        curve, exact_bits = exact_curve(table, goals) if table else ([], {})
        rows = [
            _row(goal, [task for task in tasks if task.min_return == goal], exact_bits.get(goal))
            for goal in goals
        ]
        with atomic_file(folder / "tradeoff.json") as file:
            file.write(json.dumps({"rows": rows, "exact": curve}, indent=2).encode() + b"\n")
        for path in [folder / "tradeoff.png", *([plot] if plot else [])]:
            _plot_tradeoff(rows, curve, spec.name, path)
    for row in rows:
        if missed := row["seeds"] - row["met"]:
            cause = f"{missed} of {row['seeds']} agents missed the goal {row['min_return']:g}"
            warnings.warn(f"{cause}; their cards say what to try", stacklevel=2)
    return rows


def _finished(folder: Path, planned: dict[str, Any]) -> dict[Path, _Task]:
    """Return the agents that a folder has, and refuse it if any work there was done otherwise."""
    shared = {key: value for key, value in planned.items() if key not in ("min_return", "seed")}
    for checkpoint in sorted(folder.glob("return-*/seed-*.checkpoint")):
        check_same_run(run_of(checkpoint), shared, checkpoint, "choose another folder")
    found = {}
    for description in sorted(folder.glob("return-*/seed-*/agent.json")):
        place = description.parent
        stored = training_of(place)
        check_same_run(stored, shared, place, "choose another folder")
        if (
            place
            != folder / f"return-{stored.get('min_return') or 0:.12g}/seed-{stored.get('seed')}"
        ):
            raise McgError(f"{place} was trained for another goal or seed; move it away")
        found[place] = _Task(float(stored["min_return"]), stored["seed"], place)
    return found


def _train_all(
    tasks: list[_Task], game: GameSpec, settings: dict[str, Any], jobs: int, scheduler: str | None
) -> Iterator[_Task]:
    """Yield each task once its agent is in its folder."""
    if not tasks or (jobs == 1 and not scheduler):
        for task in tasks:
            _train_one(task, game, settings)
            yield task
        return
    registration = registration_of(game.environment)
    with worker_pool(jobs, scheduler) as pool:
        if pool.is_local:
            work = partial(_train_one, game=game, settings=settings)
            yield from pool.map(work, tasks, registration)
            return
        for task, files in pool.map(partial(_train_far_away, game, settings), tasks, registration):
            task.folder.parent.mkdir(parents=True, exist_ok=True)
            with atomic_folder(task.folder) as temporary:
                for name, contents in files.items():
                    (temporary / name).write_bytes(contents)
            yield task


def _train_one(task: _Task, game: GameSpec, settings: dict[str, Any]) -> _Task:
    task.folder.parent.mkdir(parents=True, exist_ok=True)
    options = settings | {"min_return": task.min_return, "seed": task.seed}
    if settings.get("tensorboard_log"):
        options["tensorboard_log"] = Path(settings["tensorboard_log"], task.folder.parent.name)
    with warnings.catch_warnings():
        # The caller warns of these once, and not for each agent.
        warnings.filterwarnings("ignore", "The agent missed|.* has no time limit")
        train(game, task.folder, resume=True, progress=False, **options)
    return task


def _train_far_away(
    game: GameSpec, settings: dict[str, Any], task: _Task
) -> tuple[_Task, dict[str, bytes]]:
    """Return the agent's files, since a cluster's worker may not see the caller's folders."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, *task.folder.parts[-2:])
        _train_one(task._replace(folder=folder), game, settings)
        return task, {path.name: path.read_bytes() for path in folder.iterdir()}


def _row(goal: float, tasks: list[_Task], exact_bits: float | None) -> Row:
    runs = [
        {"seed": task.seed, "agent": str(task.folder), **training_of(task.folder)["result"]}
        for task in tasks
    ]
    row = {
        "min_return": goal,
        "seeds": len(runs),
        "met": sum(run.get("met", run["return"] >= goal) for run in runs),
    }
    for name in _MEASURES:
        row |= estimate_of_few(name, [run[name] for run in runs])
    return row | {"exact_bits_a_step": exact_bits, "runs": runs}


def _plot_tradeoff(rows: Rows, exact: Rows, title: str, path: PathLike) -> None:
    """Draw each agent, the mean for each goal with its intervals, and any `exact` curve."""
    picture = Figure((5.5, 4), dpi=110, layout="constrained")
    axes = picture.add_subplot()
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
        axes.plot(*_points(exact), color="C1", zorder=1, label="exact")
    axes.set(title=title, xlabel="Bits a step", ylabel="Return")
    axes.legend(fontsize="small")
    save_figure(picture, path)


def _points(rows: Rows) -> tuple[list[float], list[float]]:
    return [row["bits_a_step"] for row in rows], [row["return"] for row in rows]
