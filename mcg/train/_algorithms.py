"""From settings to a Stable-Baselines3 model."""

import inspect
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv

from mcg._errors import McgError, first_line, suggestion
from mcg.envs import GameSpec
from mcg.train._discrete_sac import DiscreteSAC
from mcg.train._environment import training_env
from mcg.train._settings import SETTING_NAMES, Settings
from mcg.train._soft_q import SoftQ

_MAX_BUFFER_STEPS = 1_000_000
_SIZES = ("batch_size", "buffer_size", "n_epochs", "n_steps", "train_freq")


def build_model(game: GameSpec, settings: Settings) -> BaseAlgorithm:
    """Make the untrained model, with its own copies of the game."""
    env = DummyVecEnv([lambda: training_env(game.make_env(), settings)] * settings.environments)
    algorithm, options = _algorithm(settings, env.action_space)
    options |= {
        "learning_rate": LinearSchedule(settings.learning_rate, 0.0, end_fraction=1.0),
        "gamma": settings.gamma,
        "seed": settings.seed,
        "device": "cpu",
        "policy_kwargs": {
            "net_arch": list(settings.hidden),
            "activation_fn": torch.nn.SiLU,
            "optimizer_kwargs": {"fused": True},
        },
    }
    _check_options(algorithm, settings)
    for key, value in settings.algorithm_options.items():
        options[key] = dict(value) if isinstance(value, dict) else value  # It adds keys to them.
    if options.get("optimize_memory_usage") and options.get("n_steps", 1) > 1:
        raise McgError("optimize_memory_usage needs n_steps = 1")
    try:
        return algorithm("MlpPolicy", env, **options)
    except (AssertionError, TypeError, ValueError, MemoryError) as error:
        raise McgError(f"cannot set up {settings.algo}: {first_line(error)}") from error


def _algorithm(settings: Settings, actions: gym.Space[Any]) -> tuple[Any, dict[str, Any]]:
    """Return the class, and the temperature in its own terms."""
    temperature, target = settings.temperature, settings.target_entropy
    if settings.algo == "ppo":
        # Unnormalised advantages keep the coefficient in units of reward.
        return PPO, {"ent_coef": temperature, "normalize_advantage": False}
    buffer = {"buffer_size": min(settings.steps + settings.environments, _MAX_BUFFER_STEPS)}
    if isinstance(actions, gym.spaces.Box):
        tuning = {"target_entropy": "auto" if target is None else target}
        return SAC, {"ent_coef": temperature or "auto", **tuning, **buffer}
    entropy = {"temperature": temperature} if target is None else {"target_entropy": target}
    return SoftQ if settings.algo == "soft-q" else DiscreteSAC, entropy | buffer


def _check_options(algorithm: type, settings: Settings) -> None:
    """Check options now, since Stable-Baselines3 fails on most bad ones only during training."""
    defaults = _constructor_defaults(algorithm)
    for key, value in settings.algorithm_options.items():
        if key not in defaults:
            hint = suggestion(key, [*SETTING_NAMES, *defaults])
            raise McgError(f"{settings.algo} has no setting {key!r}{hint}")
        kind = type(defaults[key])
        if kind in (int, float, bool) and type(value) not in (kind, int):
            raise McgError(f"{key} must be of type {kind.__name__}, not {value!r}")
        if key in _SIZES and value < 1:
            raise McgError(f"{key} must be at least 1, not {value}")


def _constructor_defaults(algorithm: type) -> dict[str, Any]:
    """Return a constructor's options, with those that it forwards to its base class."""
    parameters = inspect.signature(algorithm).parameters.values()
    own = {each.name: each.default for each in parameters if each.default is not each.empty}
    forwards = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return (_constructor_defaults(algorithm.__mro__[1]) if forwards else {}) | own
