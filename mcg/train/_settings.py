"""Training settings: the algorithm's defaults, the game's `[train]` table, then the caller's."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError, suggestion
from mcg.agents import DEFAULT_BINS, DISCRETE_SPACES, DiscreteActions

ALGORITHMS = ("soft-q", "sac", "ppo", "value-iteration")
_MAX_JOINT_ACTIONS = 1024


@dataclass(frozen=True)
class Settings:
    """What decides a training run, apart from the game. `docs/training.md` explains each key."""

    algo: str
    steps: int
    seed: int = 0
    temperature: float | None = None
    target_entropy: float | None = None
    learning_rate: float = 2e-3
    gamma: float = 0.99
    hidden: list[int] = field(default_factory=lambda: [96, 96])
    environments: int = 16
    observation_scale: float | list[float] | None = None
    gain_scale: float = 1.0
    end_reward: float = 0.0
    drills: float = 0.0
    sharpen: float = 1.0
    min_probability: float = 0.0
    bins: int = DEFAULT_BINS
    algorithm_options: dict[str, Any] = field(default_factory=dict)


def _number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _positive(value: Any) -> bool:
    return _number(value) and value > 0


def _count(value: Any) -> bool:
    return _positive(value) and isinstance(value, int)


_RULES = [
    (("steps", "environments", "bins"), "a whole number above 0", _count),
    (("seed",), "a whole number from 0 to 2**32 - 1", lambda v: type(v) is int and 0 <= v < 2**32),
    (("temperature", "learning_rate", "sharpen"), "a number above 0", _positive),
    (("target_entropy", "gain_scale", "end_reward"), "a number", _number),
    (("gamma",), "above 0 and at most 1", lambda v: _positive(v) and v <= 1),
    (("drills", "min_probability"), "from 0 to below 1", lambda v: _number(v) and 0 <= v < 1),
    (("hidden",), "a list of widths", lambda v: isinstance(v, list) and all(map(_count, v))),
    (
        ("observation_scale",),
        "a number above 0 or a list of them",
        lambda v: all(map(_positive, v if isinstance(v, list) else [v])),
    ),
]


def resolve_settings(
    table: dict[str, Any], overrides: dict[str, Any], env: gym.Env[Any, Any]
) -> Settings:
    """Merge and check settings. An override of None is left out.

    The table's sub-table for the chosen algorithm overrides its other keys. Keys that are not
    fields of `Settings` become `algorithm_options`.
    """
    overrides = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in overrides.items()
        if value is not None
    }
    shared = {key: value for key, value in table.items() if key not in ALGORITHMS}
    defaults = _defaults_for(env.action_space)
    usual = "sac" if "target_entropy" in overrides else shared.get("algo", next(iter(defaults)))
    algo = overrides.get("algo", usual)
    if algo not in ALGORITHMS:
        raise McgError(
            f"unknown algorithm {algo!r}{suggestion(str(algo), list(ALGORITHMS))}; "
            f"choose from {', '.join(ALGORITHMS)}"
        )
    if algo not in defaults:
        raise McgError(
            f"{algo} needs discrete actions, with at most {_MAX_JOINT_ACTIONS:,} combinations; "
            f"use {' or '.join(defaults)} for {env.action_space}"
        )
    if not isinstance(table.get(algo, {}), dict):
        raise McgError(f"train.{algo} must be a table")

    merged: dict[str, Any] = {}
    for layer in (defaults[algo], shared, table.get(algo, {}), overrides):
        if "temperature" in layer and "target_entropy" in layer:
            raise McgError("give a temperature or a target entropy, not both")
        if "temperature" in layer or "target_entropy" in layer:
            merged |= {"temperature": None, "target_entropy": None}
        merged |= layer
    merged["algo"] = algo
    for keys, expected, is_valid in _RULES:
        for key in keys:
            if merged.get(key) is not None and not is_valid(merged[key]):
                raise McgError(f"{key} must be {expected}, not {merged[key]!r}")
    if merged.get("target_entropy") is not None and algo != "sac":
        raise McgError(f"{algo} takes a temperature; only sac takes a target entropy")
    own = {key: merged.pop(key) for key in SETTING_NAMES if key in merged}
    return Settings(**own, algorithm_options=merged)


SETTING_NAMES = tuple(f.name for f in fields(Settings) if f.name != "algorithm_options")


def _defaults_for(actions: gym.Space[Any]) -> dict[str, dict[str, Any]]:
    """Return the algorithms that suit an action space, with their defaults, usual one first."""
    replay = {"learning_starts": 2000, "n_steps": 3}
    ppo = {"n_steps": 64, "batch_size": 256, "n_epochs": 8, "steps": 400_000, "temperature": 0.05}
    if isinstance(actions, gym.spaces.Box) and actions.is_bounded():
        return {
            "sac": {**replay, "steps": 30_000, "environments": 4, "tau": 0.02},
            "ppo": {**ppo, "gamma": 0.95, "temperature": 0.01},
        }
    if not isinstance(actions, DISCRETE_SPACES):
        raise McgError(
            f"cannot train on actions in {actions}; they must be Discrete, MultiDiscrete, "
            "MultiBinary or a bounded Box"
        )
    count = math.prod(DiscreteActions.of(actions).sizes)
    if count > _MAX_JOINT_ACTIONS and actions.shape:
        return {"ppo": ppo}
    return {
        # A target entropy gives a useful channel whatever the scale of the rewards.
        "sac": {**replay, "steps": 150_000, "target_entropy": math.log(count) / 2},
        "soft-q": {**replay, "steps": 200_000, "temperature": 0.5, "gradient_steps": 2},
        "ppo": ppo,
        "value-iteration": {"steps": 10_000, "temperature": 0.01},
    }
