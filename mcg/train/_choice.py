"""Choosing the algorithm and the network, from the game and from what the user has set."""

import os
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from mcg._utils.errors import McgError, suggestion
from mcg.train._settings import (
    ALGORITHMS,
    MAX_JOINT_ACTIONS,
    SETTING_NAMES,
    TUNING_ALGORITHMS,
    Settings,
    defaults_for,
    merge_settings,
)
from mcg.train.algorithms import algorithm_class, constructor_defaults, has_images, has_true_table
from mcg.train.environments import is_native

# These settings mean something only to a network that learns from play.
_NETWORK_KEYS = (
    "learning_rate",
    "network",
    "hidden",
    "environments",
    "observation_scale",
    "drills",
    "device",
)


def resolve_settings(
    table: dict[str, Any],
    overrides: dict[str, Any],
    env: gym.Env[Any, Any],
    inherited: dict[str, Any],
    needs_network: bool = False,
) -> Settings:
    """Decide a run's settings, and warn of any that were given and can have no effect.

    Args:
        table: The game's. Its sub-table for the chosen algorithm overrides its other keys.
        overrides: The caller's. One that is None is left out.
        env: The game.
        inherited: The choices of the run that this one carries on, where the user makes none.
        needs_network: Whether the caller asked for something that a table cannot give.
    """
    overrides = {key: _plain(value) for key, value in overrides.items() if value is not None}
    if "seed" in inherited:
        overrides.setdefault("seed", inherited["seed"])
    shared = {key: value for key, value in table.items() if key not in ALGORITHMS}
    defaults = defaults_for(env.action_space)
    algo = _named_algorithm(shared, overrides)
    is_named = algo is not None
    if algo is None:
        algo = inherited.get("algo") or _usual_algorithm(table | overrides, env, needs_network)
    if algo not in ALGORITHMS:
        raise McgError(
            f"unknown algorithm {algo!r}{suggestion(str(algo), list(ALGORITHMS))}; "
            f"choose from {', '.join(ALGORITHMS)}"
        )
    if algo not in defaults:
        raise McgError(
            f"{algo} needs discrete actions, with at most {MAX_JOINT_ACTIONS:,} combinations; "
            f"use {' or '.join(defaults)} for {env.action_space}"
        )
    if not isinstance(table.get(algo, {}), dict):
        raise McgError(f"train.{algo} must be a table")

    usual = defaults[algo]
    if algo == "value-iteration" and not is_named:
        usual = usual | {"temperature": None}
    layers = [shared, table.get(algo, {}), overrides]
    given = {key: value for layer in layers for key, value in layer.items()}
    network = {"network": _network(env.observation_space, given)} | inherited
    if algo == "soft-ppo" and "temperature" in given and "min_return" not in overrides:
        usual = usual | {"steps": defaults["ppo"]["steps"]}  # No tuner will say when to stop.
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    if is_dict and "learning_starts" in usual and (network | given)["network"] == "cnn":
        usual = usual | {"n_steps": 1}  # Stable-Baselines3's buffer of dicts has no longer returns.
    settings = merge_settings(algo, [usual, network, *layers])
    for key, reason in _unused(given, settings, env.action_space):
        warnings.warn(f"{key} has no effect, as {reason}", stacklevel=3)
    return settings


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def _named_algorithm(shared: dict[str, Any], overrides: dict[str, Any]) -> Any:
    """Return what the user asks for, if anything. The caller's aim overrules the table's choice."""
    if "algo" not in overrides:
        if "target_entropy" in overrides:
            return "sac"
        if "min_return" in overrides and shared.get("algo") not in TUNING_ALGORITHMS:
            return None
    given = shared | overrides
    is_tuned_ppo = given.get("algo") == "ppo" and "min_return" in given
    return "soft-ppo" if is_tuned_ppo else given.get("algo")


def _usual_algorithm(given: dict[str, Any], env: gym.Env[Any, Any], needs_network: bool) -> str:
    """Choose one that tunes its temperature, unless the settings were written for the other."""
    fixed = next(iter(defaults_for(env.action_space)))
    options = given.keys() - {*SETTING_NAMES, *ALGORITHMS}
    if "min_return" not in given:
        only_fixed = set(constructor_defaults(algorithm_class(fixed, env.action_space)))
        only_fixed -= constructor_defaults(algorithm_class("soft-ppo", env.action_space)).keys()
        # `n_steps` is the length of SAC's returns, and of PPO's rollouts.
        if (
            given.keys() & {"temperature", "target_entropy", "n_steps", fixed}
            or options & only_fixed
            or _describes_sac_policy(given.get("policy_kwargs"))
        ):
            return fixed
    needs_network |= bool(options or given.keys() & {"steps", "soft-ppo", *_NETWORK_KEYS})
    return "value-iteration" if not needs_network and has_true_table(env) else "soft-ppo"


def _describes_sac_policy(policy_kwargs: Any) -> bool:
    """Say whether these options would mean nothing to soft PPO's policy, as `n_critics` does."""
    if not isinstance(policy_kwargs, dict):
        return False
    layers = policy_kwargs.get("net_arch")
    has_q_networks = isinstance(layers, dict) and "qf" in layers
    return has_q_networks or bool(policy_kwargs.keys() & {"n_critics", "clip_mean"})


def _network(observations: gym.Space[Any], given: dict[str, Any]) -> str:
    can_convolve = has_images(observations) and is_native(observations)
    if given.get("network") == "cnn" and not can_convolve:
        raise McgError(f"a cnn needs an image, alone or in a flat dict, and not {observations}")
    if given.get("network") == "cnn" and "observation_scale" in given:
        raise McgError("observation_scale is for network = mlp")
    return "cnn" if can_convolve and "observation_scale" not in given else "mlp"


def _unused(
    given: dict[str, Any], settings: Settings, actions: gym.Space[Any]
) -> list[tuple[str, str]]:
    """Return the given keys that can have no effect, each with the reason."""
    reasons = {"bins": "the actions are discrete"}
    if isinstance(actions, gym.spaces.Box):
        reasons = dict.fromkeys(("sharpen", "min_probability"), "the actions are continuous")
    if settings.algo == "value-iteration":
        reasons |= dict.fromkeys(_NETWORK_KEYS, "value-iteration trains no network")
    policy = given.get("policy_kwargs")
    if isinstance(policy, dict) and (settings.algo != "soft-ppo" or "net_arch" in policy):
        reasons["hidden"] = "policy_kwargs replaces it"
    if "ent_coef" in given:
        reasons["temperature"] = "ent_coef replaces it"
    return [(key, reason) for key, reason in reasons.items() if key in given]
