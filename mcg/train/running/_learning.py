"""Training a network on a game's episodes, with checkpoints."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback, EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv
from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import NetworkAgent
from mcg.envs import collect_observations
from mcg.train.algorithms import SoftPPO, build_model, missed_target
from mcg.train.environments import learner_view, model_inputs
from mcg.train.goals import Tuner, calibrate
from mcg.train.running._callbacks import PlayedCurves, Reporter, Tuning
from mcg.train.running._checkpoint import Progress, load_weights, resume_from, save_checkpoint
from mcg.train.running._export import export_agent
from mcg.train.running._run import Result, Run

_MAX_STEPS = 5_000_000  # Of a run that is given no number of steps.
_DECAY_SHARE = 0.5  # Over this last share of its steps, a tuned run's learning rate falls to zero.
_ENTROPY_STEPS = 1500  # Of play, on which SAC's entropy is checked.


def learn(run: Run, resume: bool, start_from: PathLike | None, callback: Any) -> Result:
    """Train a model, and return the agent to hand over. The arguments are as for `train`."""
    settings, env = run.settings, run.env
    callbacks = list(_users_callbacks(callback))
    model = build_model(run.game, settings)
    try:
        progress = Progress()
        if resume:
            progress = resume_from(run.checkpoint, model, run.description)
        elif start_from is not None:
            load_weights(start_from, model)
        export = partial(export_agent, run.name, model, env, settings)
        export(check=True)  # Refuse now what cannot be saved.
        _share_the_view(callbacks, run)

        own: BaseCallback
        if settings.is_tuned:
            tuner = _tuner(run, model, progress, is_new=start_from is None)
            own = Tuning(progress, tuner, settings.steps, export, env)
        else:
            assert settings.steps is not None
            own = PlayedCurves(progress, settings.steps, export, env)
        _run_model(model, run, progress, own, callbacks)

        if progress.kept:
            model.policy.load_state_dict(progress.kept)
        agent = export(check=True)
        if settings.is_tuned and run.goal.value is not None:
            agent = _calibrated(agent, model, run)
        return Result(agent, progress.curves, model.num_timesteps, _sac_warnings(agent, model, run))
    finally:
        if model.env:
            model.env.close()


def _tuner(run: Run, model: BaseAlgorithm, progress: Progress, is_new: bool) -> Tuner:
    """Make or restore the tuner, and put the learning rate in its hands."""
    assert isinstance(model, SoftPPO)
    tuner = Tuner(run.goal, model.policy.max_entropy, run.reward_scale, exploration=float(is_new))
    tuner = replace(tuner, **progress.tuner | {"goal": run.goal})
    rate = run.settings.learning_rate
    model.lr_schedule = lambda left: (
        rate * min(tuner.learning_rate_factor, max(left, 0) / _DECAY_SHARE)
    )
    return tuner


def _run_model(
    model: BaseAlgorithm, run: Run, progress: Progress, own: BaseCallback, users: list[BaseCallback]
) -> None:
    """Run the model to its last step, and leave a checkpoint even if interrupted."""
    steps, done = run.settings.steps, model.num_timesteps
    model.set_logger(run.logger)
    torch.set_num_threads(1)  # More threads slow such small networks down.
    hidden = True if run.is_quiet else None  # None shows the bar only on a terminal.
    save = partial(save_checkpoint, run.checkpoint, model, run.description, progress)
    with tqdm(total=steps, initial=done, unit="step", disable=hidden) as bar:
        callbacks = [own, Reporter(progress, bar, run.is_quiet, save), *users]
        try:
            model.learn((steps or _MAX_STEPS) - done, callbacks, reset_num_timesteps=False)
        except KeyboardInterrupt:
            save()
            if not run.is_quiet:
                hint = f"Stopped. Add --resume to carry on from {run.checkpoint}"
                bar.write(hint, file=sys.stderr)
            raise
    save()


def _calibrated(agent: NetworkAgent, model: BaseAlgorithm, run: Run) -> NetworkAgent:
    """Calibrate the policy as it was learnt. `sharpen` comes on top, or that would undo it."""
    plain = export_agent(run.name, model, run.env, replace(run.settings, sharpen=1.0))
    found = calibrate(plain, run.env, run.goal, run.first_seed("calibration"))
    return NetworkAgent(run.name, agent.network, found.distribution)


def _sac_warnings(agent: NetworkAgent, model: BaseAlgorithm, run: Run) -> list[str]:
    if run.settings.algo != "sac":
        return []
    seen = [it for it, _ in collect_observations(agent, run.env, _ENTROPY_STEPS, run.settings.seed)]
    warning = missed_target(model, model_inputs(seen, run.env.observation_space, run.settings))
    return [warning] if warning else []


def _users_callbacks(callback: Any) -> Iterator[BaseCallback]:
    """Take what Stable-Baselines3's `learn` takes."""
    if isinstance(callback, list | tuple):
        for each in callback:
            yield from _users_callbacks(each)
    elif isinstance(callback, BaseCallback):
        yield callback
    elif callable(callback) and not isinstance(callback, type):
        yield ConvertCallback(callback)
    elif callback is not None:
        raise McgError(
            "callback must be a Stable-Baselines3 callback, a function or a list of them, "
            f"not {callback!r}"
        )


def _share_the_view(callbacks: list[Any], run: Run) -> None:
    """Show an `EvalCallback`'s games to the model as it sees its own, or it would play blind."""
    for callback in callbacks:
        children = getattr(callback, "callbacks", [getattr(callback, "callback", None)])
        _share_the_view([child for child in children if child], run)
        if not isinstance(callback, EvalCallback):
            continue
        games = callback.eval_env.unwrapped
        if type(games) is DummyVecEnv and games is callback.eval_env:
            if games.observation_space == run.env.observation_space:
                views = [partial(learner_view, env, run.settings) for env in games.envs]
                callback.eval_env = DummyVecEnv(views)  # type: ignore[arg-type]
        elif learner_view(run.env, run.settings) is not run.env:
            raise McgError("with this algorithm and game, give EvalCallback a plain environment")
