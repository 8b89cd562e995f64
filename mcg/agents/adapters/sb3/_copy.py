"""A policy's actor as a portable network: an `MLP`, or a `Graph` for convolutions and LSTMs."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, CombinedExtractor
from torch import nn

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import ACTIVATIONS, MLP, Graph, Normaliser
from mcg.agents.adapters.sb3._actor import action_units, family_of
from mcg.agents.graph import (
    Tensor,
    Value,
    apply,
    concatenate,
    convolve,
    lstm_cell,
    matmul,
    rearrange,
    reshape,
)
from mcg.agents.spaces import Layout, flat_parts, flat_size, layout_of, oriented

_Layer = tuple[Floats, Floats]  # A weight of shape (outputs, inputs), and its bias.


def needs_graph(policy: Any) -> bool:
    """Say whether a policy is more than a multilayer perceptron on a flat observation."""
    space = policy.observation_space
    has_images = isinstance(space, gym.spaces.Dict) and any(map(is_image_space, space.values()))
    return has_images or any(isinstance(each, nn.Conv2d | nn.LSTM) for each in _modules_of(policy))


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
    copy = _weights_of(policy, _modules_of(policy))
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
    return MLP(_layout_for(policy, observations), **vars(copy), statistics=statistics)


def graph_copy(
    policy: Any, observations: gym.Space[Any], statistics: Normaliser | None, sharpen: float = 1.0
) -> Graph:
    """Copy a policy, with its outputs multiplied by `sharpen`.

    Only `Actor.check_copy` can tell whether the copy is whole.
    """
    layout, family = _layout_for(policy, observations), family_of(policy)
    first = policy.get_submodule(family.path[0])
    extractor = first if isinstance(first, BaseFeaturesExtractor) else first.features_extractor
    flat = Tensor(np.zeros(flat_size(layout)))
    hidden = _features(policy, extractor, layout, flat)
    hidden, states = _lstm(policy.lstm_actor, hidden) if family.is_recurrent else (hidden, [])
    done = {*extractor.modules(), getattr(policy, "lstm_actor", None)}
    head = _weights_of(policy, [module for module in _modules_of(policy) if module not in done])
    head.layers[-1] = head.layers[-1][0] * sharpen, head.layers[-1][1] * sharpen
    for (weight, bias), name in zip(head.layers, [*head.activations, "Identity"], strict=True):
        last, hidden = hidden, _activation(name, matmul(hidden, weight.T) + bias)
    if head.limit:
        hidden = apply("minimum", apply("maximum", hidden, -head.limit), head.limit)
    if head.variance:
        variances = matmul(last * last, head.variance[0].T) + head.variance[1]
        hidden = concatenate([hidden, apply("log", variances) / 2], 1)
    return Graph.trace(layout, flat, hidden, states, statistics)


def _layout_for(policy: Any, observations: gym.Space[Any]) -> Layout:
    """Return the layout of a game's observations, with a dict's keys in the policy's order."""
    is_flattened = not isinstance(policy.observation_space, gym.spaces.Dict)
    if isinstance(observations, gym.spaces.Dict) and not is_flattened:
        observations = gym.spaces.Dict(
            [(key, observations[key]) for key in policy.observation_space]
        )
    return layout_of(observations)


def _modules_of(policy: Any) -> list[nn.Module]:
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

    layers: list[_Layer]
    activations: list[str]
    limit: float | None = None
    variance: _Layer | None = None


def _weights_of(policy: Any, modules: list[nn.Module]) -> _Weights:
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
    layers: list[_Layer] = []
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
        stds = _as_array(owner.action_dist.get_std(owner.log_std)).T / scale[:, None]
        copy.variance = stds**2, owner.action_dist.epsilon / scale**2
        return
    if isinstance(owner.log_std, nn.Linear):
        more_weight, more_bias = _layer(owner.log_std)
    else:
        more_weight, more_bias = np.zeros_like(weight), _as_array(owner.log_std) - np.log(scale)
    copy.layers[-1] = np.vstack([weight, more_weight]), np.concatenate([bias, more_bias])


def _layer(linear: nn.Linear) -> _Layer:
    weight = _as_array(linear.weight)
    return weight, np.zeros(len(weight)) if linear.bias is None else _as_array(linear.bias)


def _as_array(tensor: torch.Tensor) -> Floats:
    """Return a copy of a tensor in float64."""
    return tensor.detach().cpu().double().numpy()


def _features(policy: Any, extractor: nn.Module, layout: Layout, flat: Tensor) -> Value:
    space = policy.observation_space
    if not isinstance(extractor, CombinedExtractor):
        return _run(extractor, _preprocessed(policy, space, layout, flat))
    parts = [
        _run(extractor.extractors[key], _preprocessed(policy, space[key], part, flat[place]))
        for key, part, place in flat_parts(layout)
    ]
    return concatenate(parts, 1)


def _preprocessed(policy: Any, space: Any, layout: Layout, flat: Value) -> Value:
    if layout["type"] != "Box":
        return flat[None]
    batch = rearrange(flat, lambda it: oriented(it.reshape(layout["shape"]), space.shape)[None])
    return batch / 255.0 if policy.normalize_images and is_image_space(space) else batch


def _run(module: nn.Module, x: Value) -> Value:
    """Run a module whose children, if it has any, follow one another."""
    if any(module.children()):
        for child in module.children():
            x = _run(child, x)
        return x
    if isinstance(module, ChannelsFirst):
        return rearrange(x, module.arranged) / module.brightest
    if isinstance(module, nn.Flatten):
        return reshape(x, (1, -1))
    if not isinstance(module, nn.Linear | nn.Conv2d):
        return _activation(type(module).__name__, x)
    weight, bias = _as_array(module.weight), None if module.bias is None else _as_array(module.bias)
    if isinstance(module, nn.Linear):
        return matmul(x, weight.T) + (0.0 if bias is None else bias)
    if isinstance(module.padding, str):
        raise McgError(f"the policy has a convolution with {module.padding!r} padding")
    padding = [(size, size) for size in module.padding]
    return convolve(x, weight, bias, module.stride, module.dilation, padding, module.groups)


def _activation(name: str, x: Value) -> Value:
    if name not in ACTIVATIONS:
        raise McgError(f"the policy has a {name}, which is no layer that an agent can hold")
    return x if name == "Identity" else apply(name, x)


def _lstm(lstm: nn.LSTM, x: Value) -> tuple[Value, list[tuple[Tensor, Value]]]:
    """Take one step. Return the output, and each hidden state's placeholder with its next value."""
    states = []
    for layer in lstm.all_weights:
        input_weight, hidden_weight, *biases = map(_as_array, layer)
        hidden, cell = (Tensor(np.zeros((1, lstm.hidden_size))) for _ in range(2))
        gates = matmul(x, input_weight.T) + matmul(hidden, hidden_weight.T) + sum(biases)
        x, next_cell = lstm_cell(gates, cell, "ifco")
        states += [(hidden, x), (cell, next_cell)]
    return x, states


class ChannelsFirst(nn.Module):
    """Gives a batch of a space's pictures the shape (batch, channels, height, width).

    Stable-Baselines3 does so itself, and scales to 1, only for bytes with three axes.
    """

    def __init__(self, space: gym.spaces.Box) -> None:
        super().__init__()
        self.has_channels = len(space.shape) == 3
        self.has_channels_last = space.shape[-1] < space.shape[0] and self.has_channels
        is_unscaled = space.dtype == np.uint8 and not is_image_space(space)
        self.brightest = float(max(space.high.max(), 1)) if is_unscaled else 1.0

    def arranged(self, batch: Any) -> Any:
        """Move the axes of an array or a tensor."""
        if not self.has_channels:
            return batch[:, None]
        return batch.swapaxes(1, 3).swapaxes(2, 3) if self.has_channels_last else batch

    def forward(self, batch: Any) -> Any:
        return self.arranged(batch) / self.brightest
