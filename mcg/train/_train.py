"""Training an agent for a game, from the first check to the written folder."""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, check_writable, read_text, sole_writer, unwinding_on_sigterm
from mcg.agents import AGENT_FOLDERS, Agent, read_agent, write_agent
from mcg.agents.wrappers import WrapperLike
from mcg.envs import GameSpec, game_or_function
from mcg.train._checkpoint import run_of
from mcg.train._choice import resolve_settings
from mcg.train._curves import open_logger, write_curves
from mcg.train._game import TrainingGame, training_game
from mcg.train._globals import preserved_global_state
from mcg.train._learning import learn
from mcg.train._outputs import check_no_checkpoint, checkpoint_path
from mcg.train._planning import plan
from mcg.train._report import Report, report_on
from mcg.train._run import Result, Run, check_same_run, describe
from mcg.train._settings import Settings, missing_tools
from mcg.train._vectors import with_vector_functions

_START_AGAIN = "choose another folder, or pass --overwrite without --resume to start again"

# A resumed run keeps these, whatever the defaults have become.
_OF_A_RESUMED_RUN = ("seed", "environments", "gamma", "learning_rate")


def train(
    game: PathLike | GameSpec | Callable[[], gym.Env[Any, Any]],
    output: PathLike,
    *,
    min_return: float | None = None,
    wrapper: WrapperLike | Sequence[WrapperLike] | None = None,
    noise: float | None = None,
    states_only: bool | None = None,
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
    """Train the agent with the most bits that a return allows, write its folder and return it.

    An agent that misses its goal is written too, with a warning.

    Args:
        game: A bundled game's name, a TOML file, a Gymnasium id, or a function that makes a new
            environment at each call. That may be a Gymnasium vector environment.
        output: The agent's folder, which also gets the learning curves. The checkpoint is
            `<output>.checkpoint`, written every minute and however the run stops.
        min_return: The mean return that the sampled policy must reach. By default the game's
            `reward_threshold`, or else close to the best that is found.
        wrapper: Wrappers for the game, from the innermost out, which the agent keeps. Each is a
            class, or a name such as `"minigrid.wrappers:ImgObsWrapper"` or `"FrameSkip(skip=2)"`.
        noise: The chance that a uniform action is executed. The return is then that under the
            noise, and the bits are the information in the executed action.
        states_only: The bits are the information in the next state. It needs a transition table.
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
        resume: Continue from the checkpoint, return the finished agent, or else start. The game
            and the settings must not have changed.
        start_from: Another run's checkpoint, whose networks this run starts with.
        keep_checkpoint: Leave the last checkpoint in place, for `start_from`.
        progress: Report the sampled policy's return and bits on standard error.
        **other_settings: Any key of a game's `[train]` table.
    """
    chosen: dict[str, Any] = {"algo": algo, "steps": steps, "seed": seed, **other_settings}
    chosen |= {"min_return": min_return, "temperature": temperature}
    chosen |= {
        "target_entropy": target_entropy,
        "tensorboard_log": tensorboard_log,
        "device": device,
    }
    chosen |= {"noise": noise, "states_only": states_only}
    asked = {"callback": callback, "start_from": start_from, "keep_checkpoint": keep_checkpoint}
    of_networks = [key for key, value in asked.items() if value]
    spec, output, checkpoint = game_or_function(game), Path(output), checkpoint_path(output)

    with sole_writer(output), unwinding_on_sigterm(), preserved_global_state():
        earlier = _earlier_run(output, resume, overwrite)
        inherited = _inherited(earlier, start_from)
        played = training_game(with_vector_functions(spec), wrapper or [])
        played, settings = _resolved(played, chosen, inherited, of_networks)
        is_resumed = resume and checkpoint.exists()
        if earlier:
            path = checkpoint if is_resumed else output
            check_same_run(earlier, describe(played, settings), path, _START_AGAIN)
        if earlier and not is_resumed:
            if progress:
                print(f"{output} is trained already.", file=sys.stderr)
            return read_agent(output)
        for error in missing_tools(settings.device, settings.tensorboard_log).values():
            raise error

        name = output.resolve().name
        with played.make_env() as env, open_logger(name, settings, is_resumed) as logger:
            run = Run(name, played, env, settings, checkpoint, logger, not progress)
            if settings.is_tuned and progress:
                print(_opening_line(run), file=sys.stderr)
            if settings.algo == "value-iteration":
                result = plan(run)
            else:
                result = learn(run, is_resumed, start_from, callback)
            report = report_on(run, result)
        failures = [*result.warnings, *report.warnings()]
        _write(output, run, result, report, failures)
        if not keep_checkpoint:
            checkpoint.unlink(missing_ok=True)
    for failure in failures:
        warnings.warn(failure, stacklevel=2)
    if progress:
        print(f"Wrote {output}. {report.in_words()}", file=sys.stderr)
    return result.agent


def planned_game(game: GameSpec, overrides: dict[str, Any]) -> tuple[TrainingGame, Settings]:
    """Check a run, and return its game and its settings. `overrides` are `train`'s keywords."""
    game, overrides = with_vector_functions(game), dict(overrides)
    return _resolved(training_game(game, overrides.pop("wrapper", None) or []), overrides, {})


def planned_run(game: GameSpec, overrides: dict[str, Any]) -> dict[str, Any]:
    """Check a run's settings, and return them as its `agent.json` will hold them."""
    return describe(*planned_game(game, overrides))


def training_of(folder: Path) -> dict[str, Any]:
    """Return what a trained agent's `agent.json` says of its run, with its `result`."""
    try:
        training = json.loads(read_text(folder / "agent.json"))["training"]
        return training | {"result": dict(training["result"])}
    except (ValueError, LookupError, TypeError) as error:
        raise McgError(
            f"the agent in {folder} has no record of its training; delete it to train it again"
        ) from error


def _earlier_run(output: Path, resume: bool, overwrite: bool) -> dict[str, Any]:
    """Return the run to carry on or to confirm, if any, and refuse to replace one unasked."""
    checkpoint, earlier = checkpoint_path(output), {}
    if resume and checkpoint.exists():
        earlier = run_of(checkpoint)
    elif resume and not overwrite and (output / "agent.json").exists():
        earlier = training_of(output)
    AGENT_FOLDERS.check_output(output, None if earlier else overwrite)
    if not (resume or overwrite):
        check_no_checkpoint(output)
    check_writable(checkpoint)
    return earlier


def _inherited(earlier: dict[str, Any], start_from: PathLike | None) -> dict[str, Any]:
    """Return the choices that a run takes over from another, where the user makes none."""
    keys = ["algo", "network", *(_OF_A_RESUMED_RUN if earlier else [])]
    source = earlier or ({} if start_from is None else run_of(start_from))
    return {key: source[key] for key in keys if key in source}


def _resolved(
    game: TrainingGame,
    overrides: dict[str, Any],
    inherited: dict[str, Any],
    of_networks: Sequence[str] = (),
) -> tuple[TrainingGame, Settings]:
    with game.make_env() as env:
        settings = resolve_settings(game.train, overrides, env, inherited, of_networks)
    if settings.noise and game.has_own_noise:
        raise McgError("the game has an ActuatorNoise already; take it off, and give only noise")
    # A planned agent has the masks in its table.
    is_masked = game.is_masked and settings.algo != "value-iteration"
    return replace(game, noise=settings.noise, is_masked=is_masked), settings


def _opening_line(run: Run) -> str:
    goal, settings = run.goal.value, run.settings
    aim = "close to the best that is found" if goal is None else f"of at least {goal:g}"
    sought = "information" if settings.noise or settings.states_only else "entropy"
    return f"Training by {settings.algo}, for the most {sought} at a return {aim}."


def _write(output: Path, run: Run, result: Result, report: Report, failures: list[str]) -> None:
    """Give the agent its game and its channel, and write its folder."""
    agent, settings = result.agent, run.settings
    agent.training_env = replace(run.game.kept, is_masked=agent.training_env.is_masked)
    channel = {"noise": settings.noise, "states_only": settings.states_only}
    agent.channel = channel if any(channel.values()) else {}
    method = settings.algo + (f" in {result.steps:,} steps" if result.steps else "")
    summary = f"An agent for {run.game.name}, trained by {method}. {report.in_words()}"
    card = "\n\n".join([f"# {run.name}", summary, *failures, "![Learning curves](curves.png)\n"])
    training = run.description | {"result": {"steps": result.steps, **report.figures()}}
    write_agent(output, agent, card=card, training=training)
    x_label = "Temperatures tried" if result.steps is None else "Steps"
    write_curves(output, result.curves, run.goal.value, x_label)
