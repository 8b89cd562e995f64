"""The networks of `SoftPPO`, which normalise their own inputs and values.

The statistics live in the layers and not in a wrapper. So the policy takes the game's own
observations, as a user's callback or a saved model would give them.
"""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel
from stable_baselines3.common.preprocessing import get_action_dim, maybe_transpose
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn
from torch.nn.functional import linear

from mcg.train._images import learnt_features

_MAX_STANDARD_SCORE = 5.0  # An input that seldom varies is scaled to stay within this.
_MIN_RELATIVE_STD = 1e-4  # Of an input's mean. Float32 weights cannot resolve less.
_FIRST_GAIN = 0.7  # The spread of a first layer's sums, on standardised inputs.
_FIRST_BIAS = 1.0  # That of its biases.
_VALUE_MOMENTUM = 0.9  # The share of the values' statistics that outlasts a rollout.


class StandardisingLinear(nn.Linear):
    """A linear layer on standardised inputs.

    `weight` and `bias` are those of the same map on raw inputs, so it is copied like any other.
    """

    mean: Tensor  # (inputs,), as are the next three.
    variance: Tensor
    reach: Tensor  # The furthest that an input has been from its mean.
    std: Tensor
    count: Tensor  # ()

    def __init__(self, layer: nn.Module) -> None:
        assert isinstance(layer, nn.Linear)
        nn.Module.__init__(self)
        self.in_features, self.out_features = layer.in_features, layer.out_features
        self.standard_weight, self.standard_bias = layer.weight, layer.bias
        for name in ("mean", "variance", "reach"):
            self.register_buffer(name, torch.zeros(self.in_features))
        self.register_buffer("std", torch.ones(self.in_features))
        self.register_buffer("count", torch.zeros(()))

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.standard_weight / self.std

    @property
    def bias(self) -> Tensor:  # type: ignore[override]
        return self.standard_bias - self.weight @ self.mean

    def standardised(self, inputs: Tensor) -> Tensor:
        return (inputs - self.mean) / self.std

    def forward(self, inputs: Tensor) -> Tensor:
        return linear(self.standardised(inputs), self.standard_weight, self.standard_bias)

    def observe(self, inputs: Tensor) -> None:
        """Add a batch of shape (batch, inputs) to the running statistics."""
        self.count += len(inputs)
        share, shift = len(inputs) / self.count, inputs.mean(0) - self.mean
        self.mean += share * shift
        self.variance.lerp_(inputs.var(0, correction=0) + (1 - share) * shift**2, share)
        self.reach = self.reach.maximum((inputs - self.mean).abs().amax(0))
        std = self.variance.sqrt().maximum(self.reach / _MAX_STANDARD_SCORE)
        least = _MIN_RELATIVE_STD * self.mean.abs()
        self.std.copy_(torch.where(std > least, std, least.clamp(min=1.0)))


class PopArt(nn.Linear):
    """A value head that learns in standard units (van Hasselt et al., 2016)."""

    mean: Tensor  # ()
    std: Tensor  # ()

    def __init__(self, inputs: int) -> None:
        super().__init__(inputs, 1)
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("std", torch.zeros(()))  # Until the first returns are seen.

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs) * self.std + self.mean

    @torch.no_grad()
    def observe(self, returns: Tensor) -> None:
        """Move the units towards those of `returns`, and leave the predictions as they are."""
        share = 1 - _VALUE_MOMENTUM if self.std else 1.0
        mean = self.mean.lerp(returns.mean(), share)
        variance = self.std.square().lerp((returns - mean).square().mean(), share)
        std = variance.sqrt().clamp(min=1e-8)
        if self.std:
            self.weight *= self.std / std
            self.bias.copy_((self.bias * self.std + self.mean - mean) / std)
        self.mean, self.std = mean, std


class SoftPPOPolicy(ActorCriticPolicy):
    """An actor and a critic. A continuous action is a Gaussian's draw, squashed by tanh."""

    value_net: PopArt

    def _build(self, lr_schedule: Schedule) -> None:
        self._squash_output = isinstance(self.action_space, spaces.Box)
        if self._squash_output:
            self.action_dist = SquashedDiagGaussianDistribution(get_action_dim(self.action_space))
        super()._build(lr_schedule)
        self.value_net = PopArt(self.mlp_extractor.latent_dim_vf)
        for network in (self.mlp_extractor.policy_net, self.mlp_extractor.value_net):
            if len(network):
                _spread(network[0])
                network[0] = StandardisingLinear(network[0])
        if not len(self.mlp_extractor.policy_net):
            self.action_net = StandardisingLinear(self.action_net)
        self._first_layers = [it for it in self.modules() if isinstance(it, StandardisingLinear)]
        self.learns_features = bool(list(self.features_extractor.parameters()))
        if self.learns_features and not self.share_features_extractor:
            raise ValueError("its actor and its critic share one features extractor")
        options: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    @property
    def first_layer(self) -> StandardisingLinear:
        """The actor's. The critic's has the same statistics."""
        return self._first_layers[0]

    def features(self, observations: Any) -> Tensor:
        """Return what the actor and the critic both start from, shape (batch, features)."""
        batch = as_batch(observations, self)
        return BaseModel.extract_features(self, batch, self.pi_features_extractor)

    @torch.no_grad()
    def observe(self, observations: Any) -> None:
        """Update the inputs' statistics. Features that a convolution learnt need none."""
        first, *others = self._first_layers
        features = self.features(observations)
        first.observe(features * ~learnt_features(self.features_extractor).to(self.device))
        for layer in others:
            for name, statistic in first.named_buffers():
                layer.get_buffer(name).copy_(statistic)


def as_batch(observations: Any, policy: BaseModel) -> PyTorchObs:
    """Return a NumPy batch as a policy takes it, with its images' channels first."""
    space = policy.observation_space
    if isinstance(space, spaces.Dict):
        observations = {key: maybe_transpose(observations[key], it) for key, it in space.items()}
    return obs_as_tensor(maybe_transpose(observations, space), policy.device)


@torch.no_grad()
def _spread(layer: Any) -> None:
    """Make the units of a first layer with few inputs bend in different places.

    As they are usually drawn they are almost linear and all odd. A policy that is uniform where
    that is safe, and sure where it is not, would then take millions of steps to fit.
    """
    if layer.in_features < layer.out_features:
        layer.weight *= _FIRST_GAIN / layer.weight.norm(dim=1).mean()
        layer.bias.normal_(0, _FIRST_BIAS)
