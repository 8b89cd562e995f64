"""A policy's actor as plain arrays, where it is a multilayer perceptron."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.preprocessing import is_image_space
from torch import nn

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import MLP, Normaliser
from mcg.agents.adapters.sb3._actor import action_units
from mcg.agents.adapters.sb3._families import family_of
from mcg.agents.spaces import Layout, layout_of, oriented

Layer = tuple[Floats, Floats]
"""A weight of shape (outputs, inputs), and a bias of shape (outputs,)."""


def portable_copy(
    policy: Any,
    observations: gym.Space[Any],
    statistics: Normaliser | None = None,
    scaling: tuple[Floats, Floats] | None = None,
    sharpen: float = 1.0,
) -> MLP:
    """Copy a policy's layers, to read `observations` as a game gives them.

    `scaling` is the centre and scale of each input, if the policy was trained on scaled ones, and
    `sharpen` multiplies the outputs. Only `Actor.check_copy` can tell whether the copy is whole.
    """
    copy = weights_of(policy, modules_of(policy))
    weight, bias = copy.layers[0]
    if scaling:
        weight, bias = weight / scaling[1], bias - weight @ (scaling[0] / scaling[1])
    elif isinstance(observations, gym.spaces.Box):
        # Transposing and scaling an image are linear, so the first layer takes them in.
        space, indices = policy.observation_space, np.arange(observations.low.size)
        indices = oriented(indices.reshape(observations.shape), space.shape).ravel()
        brightest = 255.0 if policy.normalize_images and is_image_space(space) else 1.0
        weight = weight[:, np.argsort(indices)] / brightest
    copy.layers[0] = weight, bias
    copy.layers[-1] = copy.layers[-1][0] * sharpen, copy.layers[-1][1] * sharpen
    return MLP(layout_for(policy, observations), **vars(copy), statistics=statistics)


def layout_for(policy: Any, observations: gym.Space[Any]) -> Layout:
    """Return the layout of a game's observations, with a dict's keys in the policy's order."""
    is_flattened = not isinstance(policy.observation_space, gym.spaces.Dict)
    if isinstance(observations, gym.spaces.Dict) and not is_flattened:
        observations = gym.spaces.Dict(
            [(key, observations[key]) for key in policy.observation_space]
        )
    return layout_of(observations)


def modules_of(policy: Any) -> list[nn.Module]:
    """Return the layers between an observation and the output, in order."""
    return [
        module
        for name in family_of(policy).path
        for _, module in policy.get_submodule(name).named_modules(remove_duplicate=False)
        if not any(module.children()) and not isinstance(module, nn.Flatten | nn.Sequential)
    ]


@dataclass
class _Weights:
    """The arguments of an `MLP`."""

    layers: list[Layer]
    activations: list[str]
    limit: float | None = None
    variance: Layer | None = None


def weights_of(policy: Any, modules: list[nn.Module]) -> _Weights:
    """Copy the policy's last `modules`, so that they give what its `Actor` does."""
    family, actions = family_of(policy), policy.action_space
    last = None if isinstance(modules[-1], nn.Linear) else modules.pop()
    copy = _chain(modules)
    copy.limit = last.max_val if isinstance(last, nn.Hardtanh) else None

    weight, bias = copy.layers.pop()
    if isinstance(actions, gym.spaces.Box):
        centre, scale = action_units(policy)
        weight, bias = weight / scale[:, None], (bias - centre) / scale
    elif isinstance(actions, gym.spaces.MultiBinary) and not family.is_masked:
        # A zero's logit comes before each one's.
        weight, bias = (np.insert(part, range(len(part)), 0, axis=0) for part in (weight, bias))
    elif isinstance(actions, gym.spaces.Discrete):  # QR-DQN has a row for each quantile.
        weight = weight.reshape(-1, actions.n, weight.shape[1]).mean(axis=0)
        bias = bias.reshape(-1, actions.n).mean(axis=0)
    copy.layers.append((weight, bias))
    if isinstance(actions, gym.spaces.Box) and family.is_deterministic:
        # One more layer bounds the action, and adds log standard deviations of zero.
        copy.activations.append("Tanh" if policy.squash_output else "Identity")
        copy.layers.append((np.eye(2 * len(bias), len(bias)), np.zeros(2 * len(bias))))
        copy.limit = 1.0
    elif isinstance(actions, gym.spaces.Box):
        _add_log_stds(copy, getattr(policy, "actor", policy), scale)
    return copy


def _chain(modules: list[nn.Module]) -> _Weights:
    """Read linear layers, with at most one activation after each."""
    layers: list[Layer] = []
    activations: list[str] = []
    for module in modules:
        name = type(module).__name__
        if isinstance(module, nn.Linear):
            activations += ["Identity"] * (len(layers) - len(activations))
            layers.append(_layer(module))
        elif any(True for _ in module.parameters()) or len(activations) == len(layers):
            raise McgError(f"the policy is not a multilayer perceptron, as it has a {name}")
        else:
            activations.append(name)
    return _Weights(layers, activations)


def _add_log_stds(copy: _Weights, owner: Any, scale: Floats) -> None:
    """Make the copy give log standard deviations after its means. `owner` has the `log_std`."""
    weight, bias = copy.layers[-1]
    if owner.use_sde:
        stds = as_array(owner.action_dist.get_std(owner.log_std)).T / scale[:, None]
        copy.variance = stds**2, owner.action_dist.epsilon / scale**2
        return
    if isinstance(owner.log_std, nn.Linear):
        more_weight, more_bias = _layer(owner.log_std)
    else:
        more_weight, more_bias = np.zeros_like(weight), as_array(owner.log_std) - np.log(scale)
    copy.layers[-1] = np.vstack([weight, more_weight]), np.concatenate([bias, more_bias])


def _layer(linear: nn.Linear) -> Layer:
    weight = as_array(linear.weight)
    return weight, np.zeros(len(weight)) if linear.bias is None else as_array(linear.bias)


def as_array(tensor: torch.Tensor) -> Floats:
    """Return a copy of a tensor in float64."""
    return tensor.detach().cpu().double().numpy()
