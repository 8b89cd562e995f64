"""Running a learner: its curves, progress, checkpoints and tuning, between its rollouts."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback, EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv
from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import Agent, NetworkAgent
from mcg.envs import collect_observations, play
from mcg.train._checkpoint import Progress, load_weights, resume_from, save_checkpoint
from mcg.train._curves import add_point
from mcg.train._environment import learner_view, model_inputs
from mcg.train._evaluation import Budget, Evaluation, sampled_play
from mcg.train._goal import calibrate
from mcg.train._models import build_model, export_agent, missed_target, temperature_of
from mcg.train._run import Result, Run
from mcg.train._soft_ppo import SoftPPO
from mcg.train._tuner import Round, Tuner, Verdict

_MAX_STEPS = 5_000_000  # Of a run that is given no number of steps.
_DECAY_SHARE = 0.5  # Over this last share of its steps, a tuned run's learning rate falls to zero.
_ENTROPY_STEPS = 1500  # Of play, on which SAC's entropy is checked.


_CHECKPOINT_SECONDS = 60
_POINTS = 20  # On the curves of a run of known length, and lines of progress.
_POINT_STEPS = 1500  # The most play that is started for one such point.
_LINE_STEPS = 50_000  # Between lines of progress, in a run of unknown length.
_ROUND_ROLLOUTS = 2  # The fewest in a round.
_MAX_ROUND_STEPS = 65_536  # After so many, a round ends as soon as it has any episode.
_BITS_STEPS = 100  # Of play, to count the bits of continuous actions.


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
            own = _PlayedCurves(progress, settings.steps, export, env)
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
    """Run the model to its last step, and leave a checkpoint however it stops."""
    steps, done = run.settings.steps, model.num_timesteps
    model.set_logger(run.logger)
    torch.set_num_threads(1)  # More threads slow such small networks down.
    hidden = True if run.is_quiet else None  # None shows the bar only on a terminal.
    save = partial(save_checkpoint, run.checkpoint, model, run.description, progress)
    with tqdm(total=steps, initial=done, unit="step", disable=hidden) as bar:
        callbacks = [own, _Reporter(progress, bar, run.is_quiet, save), *users]
        try:
            model.learn((steps or _MAX_STEPS) - done, callbacks, reset_num_timesteps=False)
        except BaseException:
            # A run that has done nothing, or has diverged, must not replace a good checkpoint.
            is_sound = all(weights.isfinite().all() for weights in model.policy.parameters())
            if model.num_timesteps > done and is_sound:
                save()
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


class _Reporter(BaseCallback):
    """Moves the bar, prints some points of the curves, and saves the checkpoint."""

    def __init__(
        self, progress: Progress, bar: tqdm, is_quiet: bool, save: Callable[[], None]
    ) -> None:
        super().__init__()
        self._rows, self._bar, self._is_quiet, self._save = progress.curves, bar, is_quiet, save
        self._rows_seen, self._lines_passed = len(self._rows), 0
        self._saved_at = time.monotonic()

    def _on_step(self) -> bool:
        self._bar.update(self.model.n_envs)
        return True

    def _on_rollout_start(self) -> None:
        if len(self._rows) > self._rows_seen and not self._is_quiet:
            self._rows_seen = len(self._rows)
            self._print(self._rows[-1])
        if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self._save()
            self._saved_at = time.monotonic()

    def _print(self, row: dict[str, Any]) -> None:
        step, total = row["step"], self._bar.total
        passed = step * _POINTS // total if total else step // _LINE_STEPS
        if passed > self._lines_passed:
            self._lines_passed = passed
            self._bar.write(
                f"step {step:,}{f' of {total:,}' if total else ''}: return {row['return']:.2f}, "
                f"{row['bits_a_step']:.3f} bits a step, temperature {row['temperature']:.3g}",
                file=sys.stderr,
            )


class _PlayedCurves(BaseCallback):
    """Draws the curves from episodes of their own, since training's may include exploration."""

    def __init__(
        self, progress: Progress, steps: int, export: Callable[[], Agent], env: gym.Env[Any, Any]
    ) -> None:
        super().__init__()
        self._rows, self._steps, self._export, self._env = progress.curves, steps, export, env
        self._points_passed = 0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        passed = self.model.num_timesteps * _POINTS // self._steps
        if passed > self._points_passed:
            self._points_passed = passed
            self._add_point()

    def _on_training_end(self) -> None:
        if not self._rows or self._rows[-1]["step"] < self.model.num_timesteps:
            self._add_point()

    def _add_point(self) -> None:
        step, budget = self.model.num_timesteps, min(_POINT_STEPS, self._steps // _POINTS // 4)
        episodes = sampled_play(self._export(), self._env, step)
        played = Evaluation(episodes).spend(Budget(1, budget, budget, 100))
        temperature = temperature_of(self.model)
        add_point(self._rows, self.logger, step, played.mean, played.bits_a_step, temperature)


class Tuning(BaseCallback):
    """Gathers `SoftPPO`'s episodes into rounds for a `Tuner`, and does as that decides.

    Unless the run has a number of `steps`, it ends once the tuner is finished. The curves come from
    the same episodes, since the sampled policy plays them.
    """

    model: SoftPPO

    def __init__(
        self,
        progress: Progress,
        tuner: Tuner,
        steps: int | None,
        export: Callable[[], Agent],
        env: gym.Env[Any, Any],
    ) -> None:
        super().__init__()
        self._progress, self._tuner, self._steps = progress, tuner, steps
        self._export, self._env = export, env
        self._episodes: list[dict[str, float]] = []
        self._entropies: list[float] = []  # One for each of the round's rollouts.
        self._verdict = Verdict.GO_ON if progress.kept else Verdict.KEEP
        # For each copy of the game: whether its episode was begun by a policy that was discarded.
        self._is_stale = np.zeros(0, bool)

    def _on_training_start(self) -> None:
        self._is_stale = np.zeros(self.model.n_envs, bool)
        self._steer()

    def _on_rollout_start(self) -> None:
        if self._verdict is Verdict.GO_BACK:
            self.model.policy.load_state_dict(self._progress.kept)
            self._verdict, self._is_stale[:] = Verdict.GO_ON, True

    def _on_step(self) -> bool:
        for index in np.flatnonzero(self.locals["dones"]):
            episode = self.locals["infos"][index].get("episode")
            if episode and not self._is_stale[index]:
                self._episodes.append(episode)
            self._is_stale[index] &= not episode
        return self._steps is not None or not self._tuner.is_finished

    def _on_rollout_end(self) -> None:
        model, rows = self.model, self._progress.curves
        self._entropies.append(model.entropy)
        steps = len(self._entropies) * model.n_steps * model.n_envs
        needed = model.n_envs if steps < _MAX_ROUND_STEPS else 1
        ends_round = len(self._episodes) >= needed and len(self._entropies) >= _ROUND_ROLLOUTS
        since_point = model.num_timesteps - (rows[-1]["step"] if rows else 0)
        if ends_round or (self._steps and since_point * _POINTS >= self._steps):
            self._add_point()
        if ends_round:
            self._end_round()

    def _on_training_end(self) -> None:
        if self._tuner.target is None and self._verdict is Verdict.KEEP:
            self._keep()  # It was still gaining, and finished episodes lag behind the policy.

    def _end_round(self) -> None:
        latest = Round(
            returns=[episode["r"] for episode in self._episodes],
            length=float(np.mean([episode["l"] for episode in self._episodes])),
            entropy=float(np.mean(self._entropies)),
            advantage_std=self.model.advantage_std,
            progress=self.model.num_timesteps / self.locals["total_timesteps"],
        )
        self._episodes, self._entropies = [], []
        self._verdict = self._tuner.update(latest)
        if self._verdict is Verdict.KEEP:
            self._keep()
        self._steer()

    def _keep(self) -> None:
        weights = self.model.policy.state_dict()
        self._progress.kept = {name: tensor.clone() for name, tensor in weights.items()}

    def _steer(self) -> None:
        self.model.temperature, self.model.novelty = self._tuner.temperature, self._tuner.novelty
        self._progress.tuner = asdict(self._tuner)

    def _add_point(self) -> None:
        if not self._episodes:
            return
        model, step = self.model, self.model.num_timesteps
        bits = float(np.mean(self._entropies)) / math.log(2)
        if model.policy.squash_output:  # Bins carry the bits, whatever the Gaussian's entropy.
            episode = play(self._export(), self._env, step, max_steps=_BITS_STEPS)
            bits = episode.bits / episode.steps
        mean = float(np.mean([episode["r"] for episode in self._episodes]))
        add_point(self._progress.curves, self.logger, step, mean, bits, model.temperature)
