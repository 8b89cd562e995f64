"""The forward and backward passes of `SoftPPO`'s actor and critic, on NumPy arrays.

The usual networks are so small that PyTorch spends most of their time outside the matrix products.
So `Perceptrons` writes their passes out, on the memory of the policy's own weights. `Autograd` runs
any other networks, on any device, and the tests hold the first to it.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import Tensor, nn
from torch.nn.functional import linear

from mcg.train._actor_critic import SoftPPOPolicy, StandardisingLinear


def passes_of(policy: SoftPPOPolicy) -> "Autograd":
    """Return the fastest passes that suit a policy."""
    hidden = [*policy.mlp_extractor.policy_net, *policy.mlp_extractor.value_net]
    is_plain = all(isinstance(layer, nn.Linear) or type(layer) is nn.Tanh for layer in hidden)
    is_plain &= len(policy.mlp_extractor.policy_net) > 0 < len(policy.mlp_extractor.value_net)
    if is_plain and policy.device.type == "cpu" and not policy.learns_features:
        return Perceptrons(policy)
    return Autograd(policy)


class Autograd:
    """Runs a policy in PyTorch.

    The actor gives a distribution's parameters, shape (parameters, batch). The critic gives values
    in the units of its head, shape (batch,). With `learning`, each keeps what `backward` needs.
    """

    def __init__(self, policy: SoftPPOPolicy) -> None:
        self._policy = policy

    def inputs(self, observations: Any) -> Any:
        """Do what needs no weights, once for all passes. The batch stays the first axis."""
        return observations

    def standardised(self, inputs: Any) -> np.ndarray:
        """Return the features as the first layers scale them, shape (batch, features)."""
        with torch.no_grad():
            return (
                self._policy.first_layer.standardised(self._policy.features(inputs)).cpu().numpy()
            )

    def actor(self, inputs: Any) -> np.ndarray:
        """Run only the actor."""
        with torch.no_grad():
            return self._actor(self._policy.features(inputs)).cpu().numpy()

    def forward(self, inputs: Any, learning: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Run the actor and the critic."""
        policy = self._policy
        with torch.set_grad_enabled(learning):
            features, head = self._policy.features(inputs), policy.value_net
            values = linear(policy.mlp_extractor.value_net(features), head.weight, head.bias)
            self._outputs = self._actor(features), values[:, 0]
        parameters, values_ = (part.detach().cpu().numpy() for part in self._outputs)
        return parameters, values_

    def backward(self, by_parameters: np.ndarray, by_values: np.ndarray, max_norm: float) -> None:
        """Set the weights' gradients from those of the last outputs, and clip their norm."""
        self._policy.zero_grad()
        pairs = zip(self._outputs, (by_parameters, by_values), strict=True)
        torch.autograd.backward(self._outputs, [output.new_tensor(by) for output, by in pairs])
        nn.utils.clip_grad_norm_(self._policy.parameters(), max_norm, foreach=True)

    def _actor(self, features: Tensor) -> Tensor:
        policy = self._policy
        outputs = policy.action_net(policy.mlp_extractor.policy_net(features))
        if policy.squash_output:
            outputs = torch.cat([outputs, policy.log_std.expand_as(outputs)], 1)
        return outputs.T.contiguous()


class Perceptrons(Autograd):
    """Runs two tanh perceptrons in NumPy."""

    def __init__(self, policy: SoftPPOPolicy) -> None:
        super().__init__(policy)
        weights, start = list(policy.parameters()), 0
        self._gradient = np.zeros(sum(map(torch.numel, weights)), np.float32)
        for weight in weights:
            part = self._gradient[start : (start := start + weight.numel())]
            weight.grad = torch.from_numpy(part).view_as(weight)
        layers = policy.mlp_extractor
        self._policy_net = _Perceptron([*[*layers.policy_net][::2], policy.action_net])
        self._value_net = _Perceptron([*[*layers.value_net][::2], policy.value_net])
        self._log_std = _arrays(policy.log_std) if policy.squash_output else None
        self._mean, self._std = policy.first_layer.mean.numpy(), policy.first_layer.std.numpy()
        space = policy.observation_space
        is_flat = isinstance(space, spaces.Box) and len(space.shape) == 1
        self._is_flat = is_flat and isinstance(policy.features_extractor, FlattenExtractor)

    def inputs(self, observations: Any) -> np.ndarray:
        if self._is_flat:
            return (observations.astype(np.float32, copy=False) - self._mean) / self._std
        return super().standardised(observations)

    def standardised(self, inputs: np.ndarray) -> np.ndarray:
        return inputs

    def actor(self, inputs: np.ndarray) -> np.ndarray:
        outputs = self._policy_net.forward(inputs.T)
        if self._log_std is None:
            return outputs
        return np.concatenate([outputs, self._log_std[0][:, None].repeat(len(inputs), 1)])

    def forward(self, inputs: np.ndarray, learning: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return self.actor(inputs), self._value_net.forward(inputs.T)[0]

    def backward(self, by_parameters: np.ndarray, by_values: np.ndarray, max_norm: float) -> None:
        if self._log_std is not None:
            by_parameters, by_log_stds = np.split(by_parameters, 2)
            by_log_stds.sum(1, out=self._log_std[1])
        self._policy_net.backward(by_parameters)
        self._value_net.backward(by_values[None])
        self._gradient *= min(max_norm / (float(np.linalg.norm(self._gradient)) + 1e-6), 1.0)


class _Perceptron:
    """Linear layers with tanh between them. Values have shape (units, batch)."""

    def __init__(self, layers: list[Any]) -> None:
        self._layers = [
            (*_arrays(it.standard_weight), *_arrays(it.standard_bias))
            if isinstance(it, StandardisingLinear)
            else (*_arrays(it.weight), *_arrays(it.bias))
            for it in layers
        ]

    def forward(self, values: np.ndarray) -> np.ndarray:
        self._inputs: list[np.ndarray] = []
        for weight, _, bias, _ in self._layers:
            self._inputs.append(np.tanh(values, out=values) if self._inputs else values)
            values = weight @ values
            values += bias[:, None]
        return values

    def backward(self, gradient: np.ndarray) -> None:
        ones = np.ones(gradient.shape[1], np.float32)
        for weight, by_weight, _, by_bias in reversed(self._layers):
            inputs = self._inputs.pop()
            np.matmul(gradient, inputs.T, out=by_weight)
            np.matmul(gradient, ones, out=by_bias)
            if self._inputs:
                # NumPy's product has no fast path for an inner axis of one.
                gradient = weight.T @ gradient if len(weight) > 1 else weight.T * gradient
                inputs *= inputs
                gradient *= np.subtract(1, inputs, out=inputs)


def _arrays(weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return views of a weight and of its gradient."""
    return weight.detach().numpy(), weight.grad.numpy()
