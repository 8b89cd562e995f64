"""What happens between a model's rollouts: curves, progress, checkpoints and tuning."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from mcg.agents import Agent
from mcg.envs import play
from mcg.train.algorithms import SoftPPO, temperature_of
from mcg.train.goals import Budget, Round, Tuner, Verdict, measure, sampled_play
from mcg.train.reporting import add_point
from mcg.train.running._checkpoint import Progress

_CHECKPOINT_SECONDS = 60
_POINTS = 20  # On the curves of a run of known length, and lines of progress.
_POINT_STEPS = 1500  # The most play that is started for one such point.
_LINE_STEPS = 50_000  # Between lines of progress, in a run of unknown length.
_ROUND_ROLLOUTS = 2  # The fewest in a round.
_MAX_ROUND_STEPS = 65_536  # After so many, a round ends as soon as it has any episode.
_BITS_STEPS = 100  # Of play, to count the bits of continuous actions.


class Reporter(BaseCallback):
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


class PlayedCurves(BaseCallback):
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
        played = measure(episodes, Budget(1, budget, 100, budget))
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
