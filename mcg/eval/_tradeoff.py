"""Return against bits: an agent for each goal and seed, and their means across seeds."""

import json
import math
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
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
from mcg.eval._sweep import sweep
from mcg.train import (
    TrainingGame,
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

_MEASURES = ("return", "bits_a_step", "bits_a_game", "delivered_bits_a_step")
_OF_ONE_RUN = {"callback", "keep_checkpoint", "overwrite", "resume", "start_from"}
# An agent's delivered bits are measured on about so many steps, but on no more games than this.
_DELIVERY_STEPS, _MOST_GAMES = 8000, 400
_LONGEST_EPISODE = 1000  # Longer ones are cut short there.
_SPARE_ROOM = 6  # The message is so many times what a mean episode carries, so that none runs out.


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
        One dict for each goal, with the means across seeds of `return`, `bits_a_step`,
        `bits_a_game` and `delivered_bits_a_step`, and their 95% intervals under `<measure>_ci`.
        `runs` has each agent's own figures, and `met` counts those that met the goal.
        `exact_bits_a_step` is None unless the game has a transition table.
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
    if plot:
        picture_format(plot)
        if Path(plot).parent.resolve() != folder.resolve():
            check_writable(plot)

    with sole_writer(folder), unwinding_on_sigterm():
        check_writable(folder, folder=True)
        played, resolved = planned_game(spec, settings | {"min_return": goals[0], "seed": seed})
        if played.has_own_noise:
            raise McgError(
                "no receiver would allow for the game's ActuatorNoise; take it off, and give noise"
            )
        finished = _finished(folder, describe(played, resolved))
        asked = [_task(folder, goal, each) for goal in goals for each in range(seed, seed + seeds)]
        missing = [task for task in asked if not (task.folder / "agent.json").exists()]
        for done, task in enumerate(_train_all(missing, spec, settings, jobs, scheduler), 1):
            if progress:
                result = training_of(task.folder)["result"]
                mean, bits = figure(result["return"]), figure(result["bits_a_step"])
                line = f"{task.folder} has return {mean}, {bits} bits a step"
                print(f"{done} of {len(missing)}: {line}", file=sys.stderr)

        runs: dict[float, list[Row]] = {}
        for task in sorted([*finished, *missing]):
            runs.setdefault(task.min_return, []).append(_figures(task, played))
        with played.make_env() as env:
            table = table_of(env, resolved.noise, resolved.states_only)
        curve, exact_bits = exact_curve(table, list(runs)) if table else ([], {})
        rows = [_row(goal, runs[goal], exact_bits.get(goal)) for goal in runs]
        with atomic_file(folder / "tradeoff.json") as file:
            file.write(json.dumps({"rows": rows, "exact": curve}, indent=2).encode() + b"\n")
        is_information = bool(resolved.noise or resolved.states_only)
        for path in [folder / "tradeoff.png", *([plot] if plot else [])]:
            _plot_tradeoff(rows, curve, spec.name, is_information, path)
    for row in rows:
        if missed := row["seeds"] - row["met"]:
            cause = f"{missed} of {row['seeds']} agents missed the goal {row['min_return']:g}"
            warnings.warn(f"{cause}; their cards say what to try", stacklevel=2)
    return rows


def _task(folder: Path, goal: float, seed: int) -> _Task:
    return _Task(goal, seed, folder / f"return-{goal:.12g}" / f"seed-{seed}")


def _finished(folder: Path, planned: dict[str, Any]) -> list[_Task]:
    """Return the agents that a folder has, and refuse it if any work there was done otherwise."""
    shared = {key: value for key, value in planned.items() if key not in ("min_return", "seed")}
    for checkpoint in sorted(folder.glob("return-*/seed-*.checkpoint")):
        check_same_run(run_of(checkpoint), shared, checkpoint, "choose another folder")
    found = []
    for description in sorted(folder.glob("return-*/seed-*/agent.json")):
        place, stored = description.parent, training_of(description.parent)
        check_same_run(stored, shared, place, "choose another folder")
        found.append(_task(folder, stored.get("min_return") or 0, stored.get("seed", 0)))
        if found[-1].folder != place:
            raise McgError(f"{place} was trained for another goal or seed; move it away")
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


def _figures(task: _Task, game: TrainingGame) -> Row:
    """Return an agent's report, with the bits that a message really gets through its play."""
    result = training_of(task.folder)["result"]
    length = result["bits_a_game"] / result["bits_a_step"] if result["bits_a_step"] else 1.0
    limit = _LONGEST_EPISODE if length > _LONGEST_EPISODE else game.limit
    length = min(length, _LONGEST_EPISODE)
    [row] = sweep(
        replace(game, limit=limit, noise=0.0, is_masked=False),  # The agent brings those two.
        agents=[task.folder],
        prior="bytes",
        tokens=[math.ceil(_SPARE_ROOM * length * result["bits_a_step"] / 8) + _SPARE_ROOM],
        games=min(max(round(_DELIVERY_STEPS / length), 2), _MOST_GAMES),
        seed=task.seed,
    )
    delivered = {"delivered_bits_a_step": row["delivered_bits"] / row["mean_steps"]}
    return {"seed": task.seed, "agent": str(task.folder), **result, **delivered}


def _row(goal: float, runs: list[Row], exact_bits: float | None) -> Row:
    row = {
        "min_return": goal,
        "seeds": len(runs),
        "met": sum(run.get("met", run["return"] >= goal) for run in runs),
    }
    for name in _MEASURES:
        row |= estimate_of_few(name, [run[name] for run in runs])
    return row | {"exact_bits_a_step": exact_bits, "runs": runs}


def _plot_tradeoff(
    rows: Rows, exact: Rows, title: str, is_information: bool, path: PathLike
) -> None:
    """Draw each agent, the means for each goal with their intervals, and any `exact` curve."""
    picture = Figure((5.5, 4), dpi=110, layout="constrained")
    axes = picture.add_subplot()
    runs = [run for row in rows for run in row["runs"]]
    bound = "information" if is_information else "entropy"
    for name, colour, label in (
        ("bits_a_step", "C0", f"the agents' {bound}"),
        ("delivered_bits_a_step", "C2", "delivered by ARIMEC"),
    ):
        axes.plot(*_points(runs, name), ".", color=colour, alpha=0.4)
        axes.plot(*_points(rows, name), "o-", ms=4, color=colour, label=label)
        for row in (row for row in rows if row["seeds"] > 1):
            axes.plot(row[f"{name}_ci"], [row["return"]] * 2, color=colour, linewidth=1)
            axes.plot([row[name]] * 2, row["return_ci"], color=colour, linewidth=1)
    for row in rows:
        axes.axhline(row["min_return"], color="grey", linestyle=":", linewidth=0.8)
    axes.plot([], [], ":", color="grey", label="goals")
    if exact:
        label = "exact capacity" if is_information else "exact"
        axes.plot(*_points(exact, "bits_a_step"), color="C1", zorder=1, label=label)
    axes.set(title=title, xlabel="Bits a step", ylabel="Return")
    axes.legend(fontsize="small", title="Means, with 95% intervals", title_fontsize="small")
    save_figure(picture, path)


def _points(rows: Rows, name: str) -> tuple[list[float], list[float]]:
    return [row[name] for row in rows], [row["return"] for row in rows]
