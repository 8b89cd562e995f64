"""Training an agent for a game, from the first check to the written folder."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import AGENT_FOLDERS, Agent, write_agent
from mcg.envs import GameSpec, game_or_function
from mcg.train._checkpoint import checkpoint_path, choices_of
from mcg.train._choice import resolve_settings
from mcg.train._curves import open_logger, write_curves
from mcg.train._globals import preserved_global_state
from mcg.train._learning import learn
from mcg.train._report import Report, report_on
from mcg.train._run import Result, Run, describe
from mcg.train._settings import missing_tools
from mcg.train._value_iteration import plan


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
            value iteration if the game has a table and no setting needs a network, or else
            soft-ppo. A setting that does not fit the algorithm is refused.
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
    asked |= {"resume": resume}
    of_networks = [key for key, value in asked.items() if value]
    inherited = {}
    if resume and checkpoint.exists():
        inherited = choices_of(checkpoint, ["algo", "network", "seed"])
    elif start_from is not None:
        inherited = choices_of(start_from, ["algo", "network"])

    with preserved_global_state(), spec.make_env() as env:
        settings = resolve_settings(spec.train, chosen, env, inherited, of_networks)
        for error in missing_tools(settings.device, settings.tensorboard_log).values():
            raise error
        with open_logger(name, settings, resume) as logger:
            run = Run(name, spec, env, settings, checkpoint, logger, not progress)
            if settings.is_tuned and progress:
                print(_opening_line(run), file=sys.stderr)
            if settings.algo == "value-iteration":
                result = plan(run)
            else:
                result = learn(run, resume, start_from, callback)
        report = report_on(run, result)

    failures = [*result.warnings, *report.warnings()]
    _write(Path(output), run, result, report, failures)
    if not keep_checkpoint:
        checkpoint.unlink(missing_ok=True)
    for failure in failures:
        warnings.warn(failure, stacklevel=2)
    if progress:
        print(f"Wrote {output}. {report.in_words()}", file=sys.stderr)
    return result.agent


def planned_run(game: GameSpec, overrides: dict[str, Any]) -> dict[str, Any]:
    """Check a run's settings, and return them as its `agent.json` will hold them."""
    with game.make_env() as env:
        settings = resolve_settings(game.train, overrides, env, {})
    return describe(game, settings)


def _opening_line(run: Run) -> str:
    goal = run.goal.value
    aim = "close to the best that is found" if goal is None else f"of at least {goal:g}"
    return f"Training by {run.settings.algo}, for the most entropy at a return {aim}."


def _write(output: Path, run: Run, result: Result, report: Report, failures: list[str]) -> None:
    method = run.settings.algo + (f" in {result.steps:,} steps" if result.steps else "")
    summary = f"An agent for {run.game.name}, trained by {method}. {report.in_words()}"
    card = "\n\n".join([f"# {run.name}", summary, *failures, "![Learning curves](curves.png)\n"])
    training = run.description | {"result": {"steps": result.steps, **report.figures()}}
    write_agent(output, result.agent, card=card, training=training)
    x_label = "Temperatures tried" if result.steps is None else "Steps"
    write_curves(output, result.curves, run.goal.value, x_label)
