"""Running a learner: its curves, progress, checkpoints and tuning, between its rollouts."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, fields, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback, EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import Agent, NetworkAgent
from mcg.envs import EpisodeStats, collect_observations
from mcg.train._checkpoint import Progress, load_weights, resume_from, save_checkpoint
from mcg.train._copies import Copies
from mcg.train._curves import add_point
from mcg.train._distributions import bits_of
from mcg.train._environment import learner_view, model_inputs
from mcg.train._evaluation import Budget, Evaluation
from mcg.train._goal import calibrate
from mcg.train._models import (
    batched_play,
    build_model,
    export_agent,
    missed_target,
    set_temperature,
    temperature_of,
)
from mcg.train._report import figure
from mcg.train._run import Result, Run
from mcg.train._settings import Settings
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
_SPARES = (2, 6, 16)  # How far back those lie that may stand in for the kept policy.
_TEMPERATURE = "temperature"  # Its name among a kept policy's weights.
_OFF_POLICY_ROUNDS = 50  # An off-policy run is measured so many times...
_ROUND_PLAY = Budget(episodes=32, max_steps=20_000, min_steps=2000, max_episodes=256)  # ...on this.
# It has no advantages to measure. This many times a step's reward stands in for their spread.
_OFF_POLICY_SCALE = {"soft-q": 10.0, "sac": 2.0}
_ROUND_SEEDS = 1_700_000_000


def learn(run: Run, resume: bool, start_from: PathLike | None, callback: Any) -> Result:
    """Train a model, and return the agent to hand over. The arguments are as for `train`."""
    settings, env = run.settings, run.env
    callbacks = list(_users_callbacks(callback))
    game = replace(run.game, noise=0.0)  # The model adds the noise itself.
    model = build_model(game, settings)
    torch.set_num_threads(1)  # More threads slow such small networks down.
    with threadpool_limits(1, "blas"), ExitStack() as stack:
        stack.callback(model.env.close)  # type: ignore[union-attr]
        progress = Progress()
        if resume:
            progress = resume_from(run.checkpoint, model, run.description)
        elif start_from is not None:
            load_weights(start_from, model)
        export = partial(export_agent, run.name, model, env, settings)
        export(check=True)  # Refuse now what cannot be saved.
        _share_the_view(callbacks, run)

        if isinstance(model, SoftPPO):
            model.gives_infos = bool(callbacks or run.logger.output_formats)
        # Policies are measured on the game itself, whatever they are trained on.
        real = replace(settings, envpool=False, drills=0.0)
        measured = cache(lambda: stack.enter_context(closing(Copies(game, real))))

        def play(seed: int, factor: float = 1.0) -> Iterator[EpisodeStats]:
            return batched_play(model, measured(), settings, seed, factor)

        own: BaseCallback
        if settings.is_tuned:
            tuner = _tuner(run, model, progress, is_new=start_from is None)
            if isinstance(model, SoftPPO):
                own = _OnPolicyTuning(progress, tuner, settings)
            else:
                own = _OffPolicyTuning(progress, tuner, settings, play)
        else:
            assert settings.steps is not None
            own = _PlayedCurves(progress, settings.steps, export, run)
        _run_model(model, run, progress, own, callbacks)

        if progress.kept:
            _restore(model, progress.kept)
        if isinstance(own, _Tuning) and run.goal.value is not None:
            policies = own.policies()

            def trial(policy: int, factor: float) -> Iterator[EpisodeStats]:
                _restore(model, policies[policy])
                return play(run.first_seed("calibration"), factor)

            # This is the policy as it was learnt. `sharpen` comes on top, or this would undo it.
            policy, factor = calibrate(trial, len(policies), run.goal)
            _restore(model, policies[policy])
            agent = export(check=True)
            distribution = replace(agent.distribution, temperature=factor)
            agent = NetworkAgent(run.name, agent.network, distribution, agent.training_env)
        else:
            agent = export(check=True)
        return Result(agent, progress.curves, model.num_timesteps, _sac_warnings(agent, model, run))


def _tuner(run: Run, model: BaseAlgorithm, progress: Progress, is_new: bool) -> Tuner:
    """Make or restore the tuner, and put the learning rate in its hands."""
    names = {each.name for each in fields(Tuner)} - {"goal", "reward_scale"}
    stored = {key: value for key, value in progress.tuner.items() if key in names}
    start = {"is_timed": run.settings.steps is not None, "exploration": float(is_new)}
    start["is_vector"] = model.env.unwrapped.is_vector  # type: ignore[union-attr]
    tuner = Tuner(run.goal, run.reward_scale, **start | stored)
    rate = run.settings.learning_rate
    if not callable(rate):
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


def _restore(model: BaseAlgorithm, kept: dict[str, torch.Tensor]) -> None:
    """Go back to a kept policy, and to its temperature, in which soft Q-values are measured."""
    weights = dict(kept)
    if _TEMPERATURE in weights:
        set_temperature(model, weights.pop(_TEMPERATURE).item())
    model.policy.load_state_dict(weights)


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
                callback.eval_env._seeds = games._seeds  # noqa: SLF001 (they have no getter)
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
        self._bar.update(self.model.num_timesteps - self._bar.n)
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
                f"step {step:,}{f' of {total:,}' if total else ''}: "
                f"return {figure(row['return'])}, "
                f"{row['bits_a_step']:.3f} bits a step, temperature {row['temperature']:.3g}",
                file=sys.stderr,
            )


class _PlayedCurves(BaseCallback):
    """Draws the curves from episodes of their own, since training's may include exploration."""

    def __init__(
        self, progress: Progress, steps: int, export: Callable[[], Agent], run: Run
    ) -> None:
        super().__init__()
        self._rows, self._steps, self._export, self._run = progress.curves, steps, export, run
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
        episodes = self._run.play(self._export(), step)
        played = Evaluation(episodes).spend(Budget(1, budget, budget, 100))
        temperature = temperature_of(self.model)
        add_point(self._rows, self.logger, step, played.mean, played.bits_a_step, temperature)


class _Tuning(BaseCallback):
    """Gives a `Tuner` its rounds, and does as that decides.

    Unless the run has a number of steps, it ends once the tuner is finished.
    """

    def __init__(self, progress: Progress, tuner: Tuner, settings: Settings) -> None:
        super().__init__()
        self._progress, self._tuner, self._settings = progress, tuner, settings
        self._verdict = Verdict.GO_ON if progress.kept else Verdict.KEEP
        self._judged: dict[str, torch.Tensor] = {}  # What a round plays, if not the latest policy.
        self._earlier: deque[dict[str, torch.Tensor]] = deque(maxlen=max(_SPARES))

    def policies(self) -> list[dict[str, torch.Tensor]]:
        """Return the kept policy, and then some earlier ones that also seemed to meet the goal.

        Short episodes end first, so a policy that has begun to stall is judged too well at first.
        """
        ages = {min(age, len(self._earlier)) for age in _SPARES} - {0}
        spares = [self._earlier[-age] for age in sorted(ages)]
        return [self._progress.kept or self._snapshot(), *spares]

    def _on_step(self) -> bool:
        return self._settings.steps is not None or not self._tuner.is_finished

    def _end_round(self, returns: list[float], length: float, bits: float, scale: float) -> None:
        spent = self.model.num_timesteps / self.locals["total_timesteps"]
        has_met_goal = self._tuner.target == self._tuner.goal.value
        self._verdict = self._tuner.update(Round(returns, length, bits, scale, spent))
        if self._verdict is Verdict.KEEP:
            if has_met_goal and self._progress.kept:
                self._earlier.append(self._progress.kept)
            self._progress.kept = self._judged or self._snapshot()
        elif self._verdict is Verdict.GO_BACK:
            _restore(self.model, self._progress.kept)
        self._steer()

    def _snapshot(self) -> dict[str, torch.Tensor]:
        weights = {name: it.clone() for name, it in self.model.policy.state_dict().items()}
        return weights | {_TEMPERATURE: torch.tensor(temperature_of(self.model))}

    def _steer(self) -> None:
        set_temperature(self.model, self._tuner.temperature)
        self._progress.tuner = asdict(self._tuner)

    def _add_point(self, mean: float, bits: float) -> None:
        model, rows = self.model, self._progress.curves
        add_point(rows, self.logger, model.num_timesteps, mean, bits, temperature_of(model))


class _OnPolicyTuning(_Tuning):
    """`SoftPPO` plays the sampled policy, so its own episodes make the rounds and the curves."""

    model: SoftPPO

    def _on_training_start(self) -> None:
        self._returns: list[float] = []
        self._steps = 0  # Of those episodes.
        self._entropies: list[float] = []  # One for each of the round's rollouts.
        # For each copy of the game: whether its episode was begun by a policy that was discarded.
        self._is_stale = np.zeros(self.model.n_envs, bool)
        self._steer()

    def _on_step(self) -> bool:
        copies, returns, lengths = self.model.env.finished  # type: ignore[union-attr]
        if len(copies):
            counts = ~self._is_stale[copies]
            self._returns += returns[counts].tolist()
            self._steps += int(lengths[counts].sum())
            self._is_stale[copies] = False
        return super()._on_step()

    def _on_rollout_end(self) -> None:
        self._entropies.append(self.model.entropy)

    def _on_rollout_start(self) -> None:
        model, rows, settings, returns = (
            self.model,
            self._progress.curves,
            self._settings,
            self._returns,
        )
        if not returns:
            return
        entropy, rollouts = float(np.mean(self._entropies)), len(self._entropies)
        needed = model.n_envs if rollouts * model.n_steps * model.n_envs < _MAX_ROUND_STEPS else 1
        ends_round = len(returns) >= needed and rollouts >= _ROUND_ROLLOUTS
        since_point = model.num_timesteps - (rows[-1]["step"] if rows else 0)
        bits = float(bits_of(entropy, model.action_space, settings.bins))
        if ends_round or (settings.steps and since_point * _POINTS >= settings.steps):
            self._add_point(float(np.mean(returns)), bits)
        if ends_round:
            self._end_round(returns, self._steps / len(returns), bits, model.advantage_std)
            self._returns, self._steps, self._entropies = [], 0, []
            self._is_stale |= self._verdict is Verdict.GO_BACK
            # The next round's episodes are under way, so this policy is in the middle of them.
            self._judged = self._snapshot()

    def _on_training_end(self) -> None:
        if self._entropies:
            self._on_rollout_start()
        if self._verdict is Verdict.KEEP:  # Finished episodes lag behind the policy.
            self._progress.kept = self._snapshot()

    def _steer(self) -> None:
        super()._steer()
        self.model.novelty = self._tuner.novelty
        if "gae_lambda" not in self._settings.algorithm_options:
            self.model.gae_lambda = self._tuner.gae_lambda


class _OffPolicyTuning(_Tuning):
    """An off-policy learner explores, so each round plays episodes of its own."""

    def __init__(
        self,
        progress: Progress,
        tuner: Tuner,
        settings: Settings,
        play: Callable[[int], Iterator[EpisodeStats]],
    ) -> None:
        super().__init__(progress, tuner, settings)
        self._play, self._scale = play, _OFF_POLICY_SCALE[settings.algo] * tuner.reward_scale

    def _on_training_start(self) -> None:
        tuner, self._measured_at = self._tuner, self.model.num_timesteps
        tuner.temperature = tuner.temperature or tuner.search_temperature * self._scale
        self.model.temperature = tuner.temperature  # type: ignore[attr-defined]
        self._steer()

    def _on_rollout_start(self) -> None:
        assert self._settings.steps is not None
        since = self.model.num_timesteps - self._measured_at
        if since * _OFF_POLICY_ROUNDS >= self._settings.steps:
            self._measure()

    def _on_training_end(self) -> None:
        self._measure()

    def _measure(self) -> None:
        self._measured_at = self.model.num_timesteps
        played = Evaluation(self._play(_ROUND_SEEDS + self._measured_at)).spend(_ROUND_PLAY)
        self._add_point(played.mean, played.bits_a_step)
        length = played.steps / played.games
        self._end_round(played.returns().tolist(), length, played.bits_a_step, self._scale)
