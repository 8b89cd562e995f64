"""A policy with convolutions or an LSTM, copied into a portable graph."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, CombinedExtractor
from torch import nn

from mcg._utils.errors import McgError
from mcg.agents import ACTIVATIONS, Graph, Normaliser
from mcg.agents.adapters.sb3._channels import ChannelsFirst
from mcg.agents.adapters.sb3._families import family_of
from mcg.agents.adapters.sb3._mlp import as_array, layout_for, modules_of, weights_of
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
from mcg.agents.spaces import Layout, flat_parts, flat_size, oriented


def needs_graph(policy: Any) -> bool:
    """Say whether a policy is more than a multilayer perceptron on a flat observation."""
    space = policy.observation_space
    has_images = isinstance(space, gym.spaces.Dict) and any(map(is_image_space, space.values()))
    return has_images or any(isinstance(each, nn.Conv2d | nn.LSTM) for each in modules_of(policy))


def graph_copy(
    policy: Any, observations: gym.Space[Any], statistics: Normaliser | None, sharpen: float = 1.0
) -> Graph:
    """Copy a policy, with its outputs multiplied by `sharpen`.

    Only `Actor.check_copy` can tell whether the copy is whole.
    """
    layout, family = layout_for(policy, observations), family_of(policy)
    first = policy.get_submodule(family.path[0])
    extractor = first if isinstance(first, BaseFeaturesExtractor) else first.features_extractor
    flat = Tensor(np.zeros(flat_size(layout)))
    hidden = _features(policy, extractor, layout, flat)
    hidden, states = _lstm(policy.lstm_actor, hidden) if family.is_recurrent else (hidden, [])
    done = {*extractor.modules(), getattr(policy, "lstm_actor", None)}
    head = weights_of(policy, [module for module in modules_of(policy) if module not in done])
    head.layers[-1] = head.layers[-1][0] * sharpen, head.layers[-1][1] * sharpen
    for (weight, bias), name in zip(head.layers, [*head.activations, "Identity"], strict=True):
        last, hidden = hidden, _activation(name, matmul(hidden, weight.T) + bias)
    if head.limit:
        hidden = apply("minimum", apply("maximum", hidden, -head.limit), head.limit)
    if head.variance:
        variances = matmul(last * last, head.variance[0].T) + head.variance[1]
        hidden = concatenate([hidden, apply("log", variances) / 2], 1)
    return Graph.trace(layout, flat, hidden, states, statistics)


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
    weight, bias = as_array(module.weight), None if module.bias is None else as_array(module.bias)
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
        input_weight, hidden_weight, *biases = map(as_array, layer)
        hidden, cell = (Tensor(np.zeros((1, lstm.hidden_size))) for _ in range(2))
        gates = matmul(x, input_weight.T) + matmul(hidden, hidden_weight.T) + sum(biases)
        x, next_cell = lstm_cell(gates, cell, "ifco")
        states += [(hidden, x), (cell, next_cell)]
    return x, states
