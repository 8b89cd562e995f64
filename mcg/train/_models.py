"""Stable-Baselines3 models: building one from settings, and copying its actor into an agent."""

import inspect
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from mcg._utils.errors import McgError, first_line, suggestion
from mcg.agents import Network, NetworkAgent
from mcg.agents.adapters.sb3 import Actor, graph_copy, portable_copy
from mcg.agents.spaces import Layout, layout_of
from mcg.agents.wrappers import OBSERVATION, without_mask
from mcg.envs import EpisodeStats, GameSpec, collect_observations
from mcg.train._actor_critic import as_batch
from mcg.train._copies import Copies
from mcg.train._discrete_sac import DiscreteSAC
from mcg.train._distributions import Distributions, bits_of, distributions_of
from mcg.train._environment import input_scaling, is_flattened, model_inputs
from mcg.train._evaluation import has_masks
from mcg.train._images import extractor_for
from mcg.train._run import assemble_agent
from mcg.train._settings import SETTING_NAMES, Settings
from mcg.train._soft_ppo import SoftPPO
from mcg.train._soft_q import SoftQ

_CLASSES = {"soft-ppo": SoftPPO, "ppo": PPO, "sac": DiscreteSAC, "soft-q": SoftQ}
# By default a replay buffer holds at most this many steps.
_MAX_BUFFER_STEPS = 1_000_000
_MAX_STATES = 20_000  # Each is an input of its own.
# These options must be at least 1.
_SIZES = ("batch_size", "buffer_size", "n_epochs", "n_steps", "train_freq")
_SHARES = ("gae_lambda", "tau", "exploration")  # These must be from 0 to 1.
_BOUNDS = ("clip_range", "max_grad_norm", "target_kl")  # These must be above 0.
_MIN_ROLLOUTS = 50  # A short run of soft PPO has shorter rollouts, so that it gets so many...
_MIN_ROLLOUT_STEPS = 8  # ...unless they would have fewer steps than this in each copy of the game.
_MINIBATCHES = 8  # Of each of its rollouts.


_DISCRETE_SLACK = 0.1  # The target may be missed by this many nats a dimension.
_CONTINUOUS_SLACK = 0.5  # The same for continuous actions.


# The exported network is compared with the model over this many steps.
_CHECK_STEPS = 50
_TOLERANCE = 1e-3  # Of float32 weights that take in an observation's centre. The snap is 1/64.


def build_model(game: GameSpec, settings: Settings) -> BaseAlgorithm:
    """Make the untrained model, with its own copies of the game."""
    env = Copies(game, settings)
    if env.has_masks and settings.algo != "soft-ppo" and env.game_actions.shape:
        raise McgError("only soft-ppo obeys the masks of actions that have several dimensions")
    settings = replace(settings, environments=env.num_envs)  # A user's vector has its own.
    _check_states(layout_of(without_mask(env.game_observations)))
    algorithm = _algorithm_class(settings.algo, env.action_space)
    _check_options(algorithm, settings)
    network: dict[str, Any] = {
        "net_arch": list(settings.hidden),
        "activation_fn": torch.nn.SiLU,
        "optimizer_kwargs": {"fused": True},
    }
    if algorithm is SoftPPO:
        network |= {"activation_fn": torch.nn.Tanh, "log_std_init": -0.5}
        network["optimizer_kwargs"]["eps"] = 1e-5
    rate = settings.learning_rate
    options = _own_options(algorithm, settings) | {
        "learning_rate": rate if callable(rate) else LinearSchedule(rate, 0.0, end_fraction=1.0),
        "gamma": settings.gamma,
        "seed": settings.seed,
        "device": settings.device,
        "policy_kwargs": network,
    }
    for key, value in settings.algorithm_options.items():
        options[key] = dict(value) if isinstance(value, dict) else value  # It adds keys to them.
    if _is_pair(options.get("train_freq")):
        options["train_freq"] = tuple(options["train_freq"])
    if options.get("optimize_memory_usage") and options.get("n_steps", 1) > 1:
        raise McgError("optimize_memory_usage needs n_steps = 1")
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    try:
        if algorithm is SoftPPO:
            if "optimizer_class" in options["policy_kwargs"]:
                del network["optimizer_kwargs"]  # They are Adam's.
            options["policy_kwargs"] = network | options["policy_kwargs"]
        if settings.network == "cnn" or is_dict:
            extractor = {"features_extractor_class": extractor_for(env.observation_space)}
            options["policy_kwargs"] = extractor | options["policy_kwargs"]
        return algorithm("MultiInputPolicy" if is_dict else "MlpPolicy", env, **options)
    except (AssertionError, TypeError, ValueError, MemoryError) as error:
        raise McgError(f"cannot set up {settings.algo}: {first_line(error)}") from error


def _algorithm_class(algo: str, actions: gym.Space[Any]) -> Any:
    """Return the class that a name stands for."""
    return SAC if algo == "sac" and isinstance(actions, gym.spaces.Box) else _CLASSES[algo]


def temperature_of(model: Any) -> float:
    """Return a model's present temperature, which each algorithm keeps in its own way."""
    if isinstance(model, SAC) and model.log_ent_coef is not None:
        return model.log_ent_coef.exp().item()
    return float(model.ent_coef if isinstance(model, SAC | PPO) else model.temperature)


def set_temperature(model: Any, temperature: float) -> None:
    """Change the temperature between rollouts."""
    if isinstance(model, SAC):
        model.ent_coef, model.ent_coef_tensor = temperature, torch.tensor(temperature)
    elif isinstance(model, SoftQ):
        model.change_temperature(temperature)
    else:
        model.temperature = temperature


def batched_play(
    model: Any, copies: Copies, settings: Settings, seed: int, factor: float = 1.0
) -> Iterator[EpisodeStats]:
    """Yield the episodes of a model's policy, with its temperature multiplied by `factor`.

    The copies take turns to give one, since the first episodes to end would be the short ones.
    """
    rng = np.random.default_rng([seed, 1])
    waiting: list[deque[EpisodeStats]] = [deque() for _ in range(copies.num_envs)]
    bits, turn = np.zeros(copies.num_envs), 0
    copies.seed(seed)
    observations = copies.reset()
    while True:
        learnt = _distributions(model, observations, copies.masks)
        policy = learnt.tempered(factor, settings.min_probability)
        steps = copies.advance(policy.actions(policy.draw(rng)))
        observations = steps.observations
        bits += bits_of(policy.bonus(), copies.action_space, settings.bins) * steps.is_real
        for copy, total, length in zip(*(part.tolist() for part in copies.finished), strict=True):
            waiting[copy].append(EpisodeStats(total, length, float(bits[copy])))
            bits[copy] = 0
        while waiting[turn]:
            yield waiting[turn].popleft()
            turn = (turn + 1) % len(waiting)


def _distributions(model: Any, observations: Any, masks: np.ndarray | None) -> Distributions:
    if isinstance(model, SoftPPO):
        return model.distributions(observations, masks)
    actor, batch = model.policy.actor, as_batch(observations, model.policy)
    with torch.no_grad():
        if isinstance(model, SAC):
            mean, log_std, latent = actor.get_action_dist_params(batch)
            normal = actor.action_dist.proba_distribution(mean, log_std, **latent).distribution
            parameters = torch.cat([normal.loc, normal.scale.log()], 1)
        else:
            parameters = actor(batch)
    return distributions_of(parameters.T.cpu().numpy(), model.action_space, masks)


def _own_options(algorithm: type, settings: Settings) -> dict[str, Any]:
    """Return the temperature in the algorithm's own terms, and sizes that suit the run's length."""
    temperature, target = settings.temperature, settings.target_entropy
    if algorithm is SoftPPO:
        objective = {"temperature": temperature or 0.0, "noise": settings.noise}
        return objective | _rollout_sizes(settings)
    if settings.is_tuned:
        temperature = 1.0  # Until the tuner sets it.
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
    steps = _constructor_defaults(SoftPPO)["n_steps"]
    if settings.steps is not None:
        each = math.ceil(settings.steps / settings.environments)
        steps = min(steps, each, max(each // _MIN_ROLLOUTS, _MIN_ROLLOUT_STEPS))
    steps = settings.algorithm_options.get("n_steps", steps)
    return {"n_steps": steps, "batch_size": math.ceil(steps * settings.environments / _MINIBATCHES)}


def _check_states(layout: Layout) -> None:
    """Refuse a discrete observation whose one-hot rollouts would take gigabytes."""
    for part in layout.get("parts", ()):
        _check_states(part)
    if layout.get("n", 0) > _MAX_STATES:
        raise McgError(
            f"the game has a Discrete observation of {layout['n']:,} values, and a network takes "
            f"at most {_MAX_STATES:,}; observe its parts, as a MultiDiscrete or a Box"
        )


def _check_options(algorithm: type, settings: Settings) -> None:
    """Check options now, since Stable-Baselines3 fails on most bad ones only during training."""
    defaults = _constructor_defaults(algorithm)
    for key, value in settings.algorithm_options.items():
        if key not in defaults:
            hint = suggestion(key, [*SETTING_NAMES, *defaults])
            others = [
                name for name, other in _CLASSES.items() if key in _constructor_defaults(other)
            ]
            hint = f"; it is for --algo {' or '.join(others)}" if others else hint
            raise McgError(f"{settings.algo} has no setting {key!r}{hint}")
        kind = float if key == "target_kl" else type(defaults[key])
        if (key == "clip_range" and callable(value)) or (key == "train_freq" and _is_pair(value)):
            continue
        if kind in (int, float, bool) and type(value) not in (kind, int):
            raise McgError(f"{key} must be of type {kind.__name__}, not {value!r}")
        if key in _SIZES and value < 1:
            raise McgError(f"{key} must be at least 1, not {value}")
        if key in _SHARES and not 0 <= value <= 1:
            raise McgError(f"{key} must be from 0 to 1, not {value}")
        if key in _BOUNDS and not value > 0:
            raise McgError(f"{key} must be above 0, not {value}")
        if key == "policy_kwargs" and not isinstance(value, dict):
            raise McgError(f"policy_kwargs must be a table, not {value!r}")


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _constructor_defaults(algorithm: type) -> dict[str, Any]:
    """Return a constructor's options, with those that it forwards to its base class."""
    parameters = inspect.signature(algorithm).parameters.values()
    own = {each.name: each.default for each in parameters if each.default is not each.empty}
    forwards = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return (_constructor_defaults(algorithm.__mro__[1]) if forwards else {}) | own


def missed_target(model: BaseAlgorithm, inputs: list[Any]) -> str | None:
    """Return a warning if the policy's entropy on `inputs` is far from the model's target."""
    stacked: Any = np.array(inputs)
    if isinstance(inputs[0], dict):
        stacked = {key: np.array([each[key] for each in inputs]) for key in inputs[0]}
    batch, _ = model.policy.obs_to_tensor(stacked)
    with torch.no_grad():
        if isinstance(model, DiscreteSAC) and model.target_entropy is not None:
            reached = model.entropy(batch).mean().item()
            slack = _DISCRETE_SLACK
        elif isinstance(model, SAC) and model.ent_coef_optimizer:
            if model.use_sde:
                model.actor.reset_noise(len(inputs))
            reached = -model.actor.action_log_prob(batch)[1].mean().item()
            slack = _CONTINUOUS_SLACK
        else:
            return None
    target = float(model.target_entropy or 0)
    if abs(reached - target) <= slack * np.prod(model.action_space.shape or ()):
        return None
    return (
        f"SAC missed its target entropy: in play the policy has {reached:.2f} nats a step, not "
        f"{target:.2f}. Train for more steps, or give a temperature."
    )


def export_agent(
    name: str, model: BaseAlgorithm, env: gym.Env, settings: Settings, check: bool = False
) -> NetworkAgent:
    """Copy a model's actor into an agent for the base environment `env`.

    With `check`, raise `McgError` unless the two agree on observations from the agent's play.
    """
    space, policy = without_mask(env.observation_space), model.policy
    copy = partial(_network, policy, space, settings)
    sharpen = 1.0 if isinstance(env.action_space, gym.spaces.Box) else settings.sharpen
    try:
        agent = assemble_agent(name, copy(sharpen=sharpen), env, settings, policy.squash_output)
        if check:
            actor, network = Actor(policy), copy()
            seen = [it for it, _ in collect_observations(agent, env, _CHECK_STEPS, settings.seed)]
            seen = [it[OBSERVATION] for it in seen] if has_masks(env) else seen
            for observation, inputs in zip(seen, model_inputs(seen, space, settings), strict=True):
                actor.check_copy(actor(inputs), network(observation), _TOLERANCE)
    except ValueError as error:
        raise McgError(
            f"cannot write this model as an agent: {error}; train it with Stable-Baselines3 "
            "itself, and pass the model as agent="
        ) from error
    return agent


def _network(
    policy: Any, space: gym.Space[Any], settings: Settings, sharpen: float = 1.0
) -> Network:
    if settings.network == "cnn":
        return graph_copy(policy, space, None, sharpen)
    scaling = input_scaling(space, settings) if is_flattened(space, settings) else None
    return portable_copy(policy, space, scaling=scaling, sharpen=sharpen)
