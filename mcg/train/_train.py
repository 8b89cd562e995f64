"""Training an agent for a game, from the first check to the written folder."""

import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from tqdm import tqdm

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.agents import AGENT_FOLDERS, MLP, Agent, write_agent
from mcg.envs import GameSpec, collect_observations, find_game, play
from mcg.spaces import layout_of
from mcg.train._algorithms import build_model
from mcg.train._checkpoint import checkpoint_path, load_weights, resume_from, save_checkpoint
from mcg.train._entropy import missed_target
from mcg.train._environment import scaled
from mcg.train._export import assemble_agent, export_agent
from mcg.train._globals import preserved_global_state
from mcg.train._settings import Settings, resolve_settings
from mcg.train._value_iteration import soft_values

_REPORTS = 20
_REPORT_STEPS, _CARD_STEPS = 1500, 5000
_CHECKPOINT_SECONDS = 60


def train(
    game: PathLike | GameSpec,
    output: PathLike,
    *,
    algo: str | None = None,
    temperature: float | None = None,
    target_entropy: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    resume: bool = False,
    start_from: PathLike | None = None,
    keep_checkpoint: bool = False,
    progress: bool = True,
    **other_settings: Any,
) -> Agent:
    """Train a maximum-entropy agent, write its folder and return it.

    Args:
        game: A bundled game's name, a TOML file or a Gymnasium id.
        output: The agent's folder. The checkpoint is `<output>.checkpoint`, written every minute
            and on Ctrl-C.
        algo: `"soft-q"`, `"sac"`, `"ppo"` or `"value-iteration"`. By default the game's own
            choice, or else sac.
        temperature: The reward that a nat of entropy is worth.
        target_entropy: Nats a step that sac tunes its temperature to reach.
        steps: Environment steps to train for.
        seed: The same seed gives the same agent on the same machine.
        overwrite: Replace an existing agent or checkpoint.
        resume: Continue from the checkpoint, which must have the same settings.
        start_from: Another run's checkpoint, whose networks this run starts with.
        keep_checkpoint: Leave the last checkpoint in place, for `start_from`.
        progress: Report the sampled policy's return and bits on standard error.
        **other_settings: Any key of a game's `[train]` table.
    """
    spec, checkpoint = find_game(game), checkpoint_path(output)
    name = Path(output).resolve().name
    AGENT_FOLDERS.check_output(output, overwrite)
    if checkpoint.exists() and not (resume or overwrite):
        raise McgError(f"{checkpoint} holds an earlier run; pass --resume or --overwrite")
    chosen = {"algo": algo, "temperature": temperature, "target_entropy": target_entropy}
    chosen |= {"steps": steps, "seed": seed, **other_settings}

    warning = None
    with preserved_global_state(), spec.make_env() as env:
        settings = resolve_settings(spec.train, chosen, env)
        run = {"environment": spec.environment, "options": spec.options, **asdict(settings)}
        run = json.loads(json.dumps(run, default=_json_default))  # As a checkpoint will hold it.
        if settings.algo == "value-iteration":
            logits = soft_values(env, settings)
            layer = logits.T * settings.sharpen, np.zeros(logits.shape[1])
            table = MLP(layout_of(env.observation_space), [layer])
            agent = assemble_agent(name, table, env, settings)
        else:
            model = build_model(spec, settings)
            if resume:
                resume_from(checkpoint, model, run)
            elif start_from is not None:
                load_weights(start_from, model)

            def report() -> str:
                current = export_agent(name, model, env, settings)
                return _measure(current, env, _REPORT_STEPS, seed=model.num_timesteps)[1]

            export_agent(name, model, env, settings, check=True)  # Refuse now what can't be saved.
            _learn(model, settings, checkpoint, run, report if progress else None)
            agent = export_agent(name, model, env, settings, check=True)
            if settings.algo == "sac":
                seen = [it for it, _ in collect_observations(agent, env, _REPORT_STEPS, seed)]
                warning = missed_target(model, scaled(seen, env.observation_space, settings))
        games, measures = _measure(agent, env, _CARD_STEPS, seed=settings.seed + settings.steps)
    result = f"Over {games} sampled games: {measures}."
    card = f"# {name}\n\nAn agent for {spec.name}, trained by {settings.algo}. {result}\n"
    write_agent(output, agent, card=card + (f"\n{warning}\n" if warning else ""), training=run)
    if not keep_checkpoint:
        checkpoint.unlink(missing_ok=True)
    if progress:
        print(f"Wrote {output}. {result}", file=sys.stderr)
    if warning:
        warnings.warn(warning, stacklevel=2)
    return agent


def _measure(agent: Agent, env: gym.Env, steps: int, seed: int) -> tuple[int, str]:
    """Play up to 100 episodes, until they add up to `steps`. Return their number and a summary."""
    games, reward, played, bits = 0, 0.0, 0, 0.0
    while played < steps and games < 100:
        episode, games = play(agent, env, seed + games), games + 1
        reward += episode.total_reward
        played, bits = played + episode.steps, bits + episode.bits
    rates = f"{bits / played:.3f} bits a step, {bits / games:.1f} bits a game"
    return games, f"return {reward / games:.2f}, {rates}"


def _json_default(value: Any) -> Any:
    """Describe an option that JSON cannot hold, such as a class, the same way in every process."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", str(value))


def _learn(
    model: BaseAlgorithm,
    settings: Settings,
    checkpoint: Path,
    run: dict[str, Any],
    report: Callable[[], str] | None,
) -> None:
    """Run the model to `settings.steps`, and leave a checkpoint even if interrupted."""
    model.set_logger(Logger(folder=None, output_formats=[]))
    torch.set_num_threads(1)  # More threads slow such small networks down.
    hidden = True if report is None else None  # None shows the bar only on a terminal.
    bar = tqdm(total=settings.steps, initial=model.num_timesteps, unit="step", disable=hidden)
    callback = _ProgressCallback(
        settings.steps, bar, report, lambda: save_checkpoint(checkpoint, model, run)
    )
    try:
        model.learn(settings.steps - model.num_timesteps, callback, reset_num_timesteps=False)
        callback.save()
    except KeyboardInterrupt:
        callback.save()
        if report:
            bar.write(f"Stopped. Add --resume to carry on from {checkpoint}", file=sys.stderr)
        raise
    finally:
        bar.close()
        if model.env:
            model.env.close()


class _ProgressCallback(BaseCallback):
    """Moves the bar, and reports and saves between rollouts."""

    def __init__(
        self, steps: int, bar: tqdm, report: Callable[[], str] | None, save: Callable[[], None]
    ) -> None:
        super().__init__()
        self.save = save
        self._steps, self._bar, self._report = steps, bar, report
        self._reports_passed = 0
        self._saved_at = time.monotonic()

    def _on_step(self) -> bool:
        self._bar.update(self.model.n_envs)
        return True

    def _on_rollout_start(self) -> None:
        done = self.model.num_timesteps
        if self._report and (passed := done * _REPORTS // self._steps) > self._reports_passed:
            self._reports_passed = passed
            self._bar.write(f"step {done:,} of {self._steps:,}: {self._report()}", file=sys.stderr)
        if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self.save()
            self._saved_at = time.monotonic()
