"""From settings to a Stable-Baselines3 model."""

import inspect
import math
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from mcg._utils.errors import McgError, first_line, suggestion
from mcg.envs import GameSpec
from mcg.train._discrete_sac import DiscreteSAC
from mcg.train._settings import SETTING_NAMES, Settings
from mcg.train._soft_q import SoftQ
from mcg.train.algorithms._images import extractor_for
from mcg.train.algorithms._soft_ppo import SoftPPO
from mcg.train.environments import training_envs

# By default a replay buffer holds at most this many steps.
_MAX_BUFFER_STEPS = 1_000_000
# These options must be at least 1.
_SIZES = ("batch_size", "buffer_size", "n_epochs", "n_steps", "train_freq")
_MIN_ROLLOUTS = 50  # A short run of soft PPO has shorter rollouts, so that it gets so many...
_MIN_ROLLOUT_STEPS = 8  # ...unless they would have fewer steps than this in each copy of the game.
_MINIBATCHES = 8  # Of each of its rollouts.


def build_model(game: GameSpec, settings: Settings) -> BaseAlgorithm:
    """Make the untrained model, with its own copies of the game."""
    env = training_envs(game, settings)
    algorithm = algorithm_class(settings.algo, env.action_space)
    _check_options(algorithm, settings)
    network: dict[str, Any] = {
        "net_arch": list(settings.hidden),
        "activation_fn": torch.nn.SiLU,
        "optimizer_kwargs": {"fused": True},
    }
    if algorithm is SoftPPO:
        network |= {"activation_fn": torch.nn.Tanh, "log_std_init": -0.5}
        network["optimizer_kwargs"]["eps"] = 1e-5
    options = _own_options(algorithm, settings) | {
        "learning_rate": LinearSchedule(settings.learning_rate, 0.0, end_fraction=1.0),
        "gamma": settings.gamma,
        "seed": settings.seed,
        "device": settings.device,
        "policy_kwargs": network,
    }
    for key, value in settings.algorithm_options.items():
        options[key] = dict(value) if isinstance(value, dict) else value  # It adds keys to them.
    if options.get("optimize_memory_usage") and options.get("n_steps", 1) > 1:
        raise McgError("optimize_memory_usage needs n_steps = 1")
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    try:
        if algorithm is SoftPPO:
            options["policy_kwargs"] = network | options["policy_kwargs"]
        if settings.network == "cnn" or is_dict:
            extractor = {"features_extractor_class": extractor_for(env.observation_space)}
            options["policy_kwargs"] = extractor | options["policy_kwargs"]
        return algorithm("MultiInputPolicy" if is_dict else "MlpPolicy", env, **options)
    except (AssertionError, TypeError, ValueError, MemoryError) as error:
        raise McgError(f"cannot set up {settings.algo}: {first_line(error)}") from error


def algorithm_class(algo: str, actions: gym.Space[Any]) -> Any:
    """Return the class that a name stands for."""
    if algo == "sac":
        return SAC if isinstance(actions, gym.spaces.Box) else DiscreteSAC
    return {"soft-ppo": SoftPPO, "ppo": PPO, "soft-q": SoftQ}[algo]


def temperature_of(model: Any) -> float:
    """Return a model's present temperature, which each algorithm keeps in its own way."""
    if isinstance(model, SAC) and model.log_ent_coef is not None:
        return model.log_ent_coef.exp().item()
    return float(model.ent_coef if isinstance(model, SAC | PPO) else model.temperature)


def _own_options(algorithm: type, settings: Settings) -> dict[str, Any]:
    """Return the temperature in the algorithm's own terms, and sizes that suit the run's length."""
    temperature, target = settings.temperature, settings.target_entropy
    if algorithm is SoftPPO:
        return {"temperature": temperature or 0.0, **_rollout_sizes(settings)}
    if algorithm is PPO:
        # Unnormalised advantages keep the coefficient in units of reward.
        return {"ent_coef": temperature, "normalize_advantage": False}
    assert settings.steps is not None
    buffer = {"buffer_size": min(settings.steps + settings.environments, _MAX_BUFFER_STEPS)}
    if algorithm is SAC:
        tuning = {"target_entropy": "auto" if target is None else target}
        return {"ent_coef": temperature or "auto", **tuning, **buffer}
    entropy = {"temperature": temperature} if target is None else {"target_entropy": target}
    return entropy | buffer


def _rollout_sizes(settings: Settings) -> dict[str, int]:
    steps = constructor_defaults(SoftPPO)["n_steps"]
    if settings.steps is not None:
        each = math.ceil(settings.steps / settings.environments)
        steps = min(steps, each, max(each // _MIN_ROLLOUTS, _MIN_ROLLOUT_STEPS))
    steps = settings.algorithm_options.get("n_steps", steps)
    return {"n_steps": steps, "batch_size": math.ceil(steps * settings.environments / _MINIBATCHES)}


def _check_options(algorithm: type, settings: Settings) -> None:
    """Check options now, since Stable-Baselines3 fails on most bad ones only during training."""
    defaults = constructor_defaults(algorithm)
    for key, value in settings.algorithm_options.items():
        if key not in defaults:
            hint = suggestion(key, [*SETTING_NAMES, *defaults])
            raise McgError(f"{settings.algo} has no setting {key!r}{hint}")
        kind = type(defaults[key])
        if kind in (int, float, bool) and type(value) not in (kind, int):
            raise McgError(f"{key} must be of type {kind.__name__}, not {value!r}")
        if key in _SIZES and value < 1:
            raise McgError(f"{key} must be at least 1, not {value}")


def constructor_defaults(algorithm: type) -> dict[str, Any]:
    """Return a constructor's options, with those that it forwards to its base class."""
    parameters = inspect.signature(algorithm).parameters.values()
    own = {each.name: each.default for each in parameters if each.default is not each.empty}
    forwards = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return (constructor_defaults(algorithm.__mro__[1]) if forwards else {}) | own
