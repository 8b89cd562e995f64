"""Training an agent for a game, from the first check to the written folder."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import AGENT_FOLDERS, MLP, Agent, write_agent
from mcg.agents.spaces import layout_of
from mcg.envs import GameSpec, game_or_function
from mcg.train._choice import resolve_settings
from mcg.train._globals import preserved_global_state
from mcg.train._tools import with_present_tools
from mcg.train.algorithms import Table, search, solve
from mcg.train.goals import Budget, measure, sampled_play
from mcg.train.reporting import Report, Rows, add_point, open_logger, write_curves
from mcg.train.running import Result, Run, assemble_agent, checkpoint_path, choices_of, learn

_REPORT_EPISODES = 100
_MAX_REPORT_EPISODES = 2000  # If they are short.
_REPORT_STEPS = (5000, 100_000)  # The report may take a quarter of training's steps, within these.


def train(
    game: PathLike | GameSpec | Callable[[], gym.Env[Any, Any]],
    output: PathLike,
    *,
    min_return: float | None = None,
    algo: str | None = None,
    temperature: float | None = None,
    target_entropy: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    callback: Any = None,
    tensorboard_log: PathLike | None = None,
    device: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    start_from: PathLike | None = None,
    keep_checkpoint: bool = False,
    progress: bool = True,
    **other_settings: Any,
) -> Agent:
    """Train the agent with the most entropy that a return allows, write its folder and return it.

    An agent that misses its goal is written too, with a warning.

    Args:
        game: A bundled game's name, a TOML file, a Gymnasium id, or a function that makes a new
            environment at each call.
        output: The agent's folder, which also gets the learning curves. The checkpoint is
            `<output>.checkpoint`, written every minute and on Ctrl-C.
        min_return: The mean return that the sampled policy must reach. By default the game's
            `reward_threshold`, or else close to the best that is found.
        algo: `"soft-ppo"`, `"value-iteration"`, `"sac"`, `"soft-q"` or `"ppo"`. By default it is
            chosen from the game and the other settings.
        temperature: The reward that a nat of entropy is worth, in place of `min_return`.
        target_entropy: Nats a step that sac tunes its temperature to reach, likewise.
        steps: Environment steps to train for. By default soft-ppo stops when it no longer gains.
        seed: The same seed gives the same agent on the same machine. The default is 0.
        callback: A Stable-Baselines3 callback, or a list of them. If one stops the training, the
            agent is written as usual.
        tensorboard_log: A folder for TensorBoard's events. It needs the `tensorboard` extra.
        device: PyTorch's name for where the networks train. The default is `"cpu"`.
        overwrite: Replace an existing agent or checkpoint.
        resume: Continue from the checkpoint, which must have the same settings.
        start_from: Another run's checkpoint, whose networks this run starts with.
        keep_checkpoint: Leave the last checkpoint in place, for `start_from`.
        progress: Report the sampled policy's return and bits on standard error.
        **other_settings: Any key of a game's `[train]` table.
    """
    spec, checkpoint = game_or_function(game), checkpoint_path(output)
    name = Path(output).resolve().name
    AGENT_FOLDERS.check_output(output, overwrite)
    if checkpoint.exists() and not (resume or overwrite):
        raise McgError(f"{checkpoint} holds an earlier run; pass --resume or --overwrite")
    chosen: dict[str, Any] = {"algo": algo, "steps": steps, "seed": seed, **other_settings}
    chosen |= {"min_return": min_return, "temperature": temperature}
    chosen |= {
        "target_entropy": target_entropy,
        "tensorboard_log": tensorboard_log,
        "device": device,
    }
    asked = {"callback": callback, "start_from": start_from, "keep_checkpoint": keep_checkpoint}
    of_networks = [key for key, value in asked.items() if value]
    inherited = {}
    if resume and checkpoint.exists():
        inherited = choices_of(checkpoint, ["algo", "network", "seed"])
    elif start_from is not None:
        inherited = choices_of(start_from, ["algo", "network"])

    with preserved_global_state(), spec.make_env() as env:
        settings = resolve_settings(spec.train, chosen, env, inherited, bool(of_networks))
        settings = with_present_tools(settings)
        with open_logger(name, settings, resume) as logger:
            run = Run(name, spec, env, settings, checkpoint, logger, not progress)
            if settings.is_tuned and progress:
                print(_opening_line(run), file=sys.stderr)
            if settings.algo == "value-iteration":
                for key in [*of_networks, *["resume"] * resume]:
                    cause = "value-iteration trains no network"
                    warnings.warn(f"{key} has no effect, as {cause}", stacklevel=2)
                result = _solve(run)
            else:
                result = learn(run, resume, start_from, callback)
        report = _report(run, result)

    failures = [*result.warnings, *report.warnings()]
    _write(Path(output), run, result, report, failures)
    if not keep_checkpoint:
        checkpoint.unlink(missing_ok=True)
    for failure in failures:
        warnings.warn(failure, stacklevel=2)
    if progress:
        print(f"Wrote {output}. {report.in_words()}", file=sys.stderr)
    return result.agent


def _opening_line(run: Run) -> str:
    goal = run.goal.value
    aim = "close to the best that is found" if goal is None else f"of at least {goal:g}"
    return f"Training by {run.settings.algo}, for the most entropy at a return {aim}."


def _solve(run: Run) -> Result:
    """Train by value iteration. A step of its curves is one temperature that was tried."""
    settings, table, best = run.settings, Table(run.env), None
    if settings.temperature is None:
        found, tried = search(table, settings, run.goal)
        best = max(solution.exact.mean for solution in tried)
    else:
        found, tried = solve(table, settings, settings.temperature), []
    curves: Rows = []
    for step, (temperature, _, exact) in enumerate([*tried, found], 1):
        add_point(curves, run.logger, step, exact.mean, exact.bits / exact.steps, temperature)
    layer = found.logits.T * settings.sharpen, np.zeros(table.shape[1])
    network = MLP(layout_of(run.env.observation_space), [layer])
    agent = assemble_agent(run.name, network, run.env, settings)
    return Result(agent, curves, steps=None, best_possible=best)


def _report(run: Run, result: Result) -> Report:
    """Play the agent on episodes that nothing was chosen by."""
    fewest, most = _REPORT_STEPS
    steps = most if result.steps is None else result.steps // 4
    budget = Budget(
        episodes=_REPORT_EPISODES,
        min_steps=min(steps, most) // 5,
        max_episodes=_MAX_REPORT_EPISODES,
        max_steps=min(max(steps, fewest), most),
    )
    played = measure(sampled_play(result.agent, run.env, run.first_seed("report")), budget)
    return Report(played, run.goal, run.settings, result.best_possible)


def _write(output: Path, run: Run, result: Result, report: Report, failures: list[str]) -> None:
    method = run.settings.algo + (f" in {result.steps:,} steps" if result.steps else "")
    summary = f"An agent for {run.game.name}, trained by {method}. {report.in_words()}"
    card = "\n\n".join([f"# {run.name}", summary, *failures, "![Learning curves](curves.png)\n"])
    training = run.description | {"result": {"steps": result.steps, **report.figures()}}
    write_agent(output, result.agent, card=card, training=training)
    x_label = "Temperatures tried" if result.steps is None else "Steps"
    write_curves(output, result.curves, run.goal.value, x_label)
