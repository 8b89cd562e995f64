"""Choosing the algorithm and the network, and refusing the settings that do not fit them.

The algorithm is the one that the caller names, or the checkpoint, or the game's table. Otherwise it
is value iteration if that can do the run, and soft PPO if not.
"""

import os
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from mcg._utils.errors import McgError, suggestion
from mcg.agents.wrappers import ActionMask, without_mask
from mcg.train._copies import has_own_vector
from mcg.train._environment import is_native
from mcg.train._images import has_images
from mcg.train._settings import (
    ALGORITHMS,
    MAX_JOINT_ACTIONS,
    SETTING_NAMES,
    Settings,
    check_values,
    defaults_for,
    merge_settings,
)
from mcg.train._table import Table, table_of
from mcg.train._vectors import is_of_a_vector

# These settings mean something only to a network that learns from play.
_NETWORK_KEYS = (
    "learning_rate",
    "network",
    "hidden",
    "environments",
    "envpool",
    "observation_scale",
    "drills",
    "device",
)


def resolve_settings(
    table: dict[str, Any],
    overrides: dict[str, Any],
    env: gym.Env[Any, Any],
    inherited: dict[str, Any],
    of_networks: Sequence[str] = (),
) -> Settings:
    """Decide a run's settings, and refuse any that were given and can have no effect.

    Args:
        table: The game's. Its sub-table for the chosen algorithm overrides its other keys.
        overrides: The caller's. One that is None is left out.
        env: The game.
        inherited: The choices of the run that this one carries on, where the user makes none.
        of_networks: The names of the caller's other arguments that need a network.
    """
    overrides = {key: _plain(value) for key, value in overrides.items() if value is not None}
    if isinstance(overrides.get("hidden"), tuple):
        overrides["hidden"] = list(overrides["hidden"])
    if "seed" in inherited:
        overrides.setdefault("seed", inherited["seed"])
    shared = {key: value for key, value in table.items() if key not in ALGORITHMS}
    defaults = defaults_for(env.action_space)
    algo = overrides.get("algo") or inherited.get("algo") or shared.get("algo")
    is_named = "algo" in overrides or "algo" in shared
    if algo is None:
        keys = {*shared, *overrides, *of_networks} | table.keys() & {"soft-ppo"}
        can_plan = keys <= {*SETTING_NAMES} - {"steps", *_NETWORK_KEYS} and table_of(env)
        algo = "value-iteration" if can_plan else "soft-ppo"
    check_values({"algo": algo})
    if algo not in defaults:
        raise McgError(
            f"{algo} needs discrete actions, with at most {MAX_JOINT_ACTIONS:,} combinations; "
            f"use {' or '.join(defaults)} for {env.action_space}"
        )
    if not isinstance(table.get(algo, {}), dict):
        raise McgError(f"train.{algo} must be a table")

    usual, observations = defaults[algo], without_mask(env.observation_space)
    if algo == "value-iteration" and not is_named:
        usual = usual | {"temperature": None}
    layers = [shared, table.get(algo, {}), overrides]
    given = {key: value for layer in layers for key, value in layer.items()}
    has_goal = "min_return" in given or (usual | given).get("temperature") is None
    if algo == "value-iteration" and has_goal:
        usual = usual | {"gamma": 1.0}  # A goal is for the undiscounted return.
    network = {"network": _network(observations, given)} | inherited
    if algo == "soft-ppo" and "temperature" in given and "min_return" not in overrides:
        usual = usual | {"steps": defaults["ppo"]["steps"]}  # No tuner will say when to stop.
    if algo == "soft-ppo" and (network | given)["network"] == "mlp":
        if not isinstance(env.action_space, gym.spaces.Box):
            usual = usual | {"learning_rate": 5e-3}
        if given.get("envpool") or has_own_vector(env):  # More copies then cost no more.
            usual = usual | {"environments": 64}
    is_dict = isinstance(observations, gym.spaces.Dict)
    if is_dict and "learning_starts" in usual and (network | given)["network"] == "cnn":
        usual = usual | {"n_steps": 1}  # Stable-Baselines3's buffer of dicts has no longer returns.
    settings = merge_settings(algo, [usual, network, *layers])
    if "environments" in given and is_of_a_vector(env):
        raise McgError("environments has no effect, as the vector environment has its own copies")
    for key, reason in _unused(given | dict.fromkeys(of_networks), settings, env.action_space):
        raise McgError(f"{key} has no effect, as {reason}")
    _check_channel(settings, env)
    return settings


def _check_channel(settings: Settings, env: gym.Env[Any, Any]) -> None:
    """Refuse a run that needs a table and has none, or whose learner cannot seek information."""
    is_planned = settings.algo == "value-iteration"
    if settings.noise and not isinstance(env.action_space, gym.spaces.Discrete):
        raise McgError(f"actuator noise needs Discrete actions, not {env.action_space}")
    if is_planned or settings.states_only:
        try:
            Table(env)
        except McgError as error:
            needer = "training for states only" if settings.states_only else settings.algo
            raise McgError(f"{needer} needs the game's transition table, but {error}") from error
    if is_planned:
        return
    if settings.states_only:
        raise McgError(f"only value-iteration trains for states only, and not {settings.algo}")
    if settings.noise and settings.algo != "soft-ppo":
        raise McgError(f"only soft-ppo and value-iteration train under noise, not {settings.algo}")
    if settings.noise and isinstance(env, ActionMask):
        raise McgError("the game has action masks, which noise would not respect")


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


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
        for key in settings.algorithm_options:
            hint = suggestion(key, list(SETTING_NAMES))
            raise McgError(f"value-iteration has no setting {key!r}{hint}")
        others = given.keys() - {*SETTING_NAMES}
        reasons |= dict.fromkeys([*_NETWORK_KEYS, *others], "value-iteration trains no network")
    policy = given.get("policy_kwargs")
    if isinstance(policy, dict) and (settings.algo != "soft-ppo" or "net_arch" in policy):
        reasons["hidden"] = "policy_kwargs replaces it"
    if "ent_coef" in given and settings.algo != "soft-ppo":
        reasons["temperature"] = "ent_coef replaces it"
    return [(key, reason) for key, reason in reasons.items() if key in given]
