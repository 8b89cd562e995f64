"""The networks of `SoftPPO`, which normalise their own inputs and values.

The statistics live in the layers and not in a wrapper. So the policy takes the game's own
observations, as a user's callback or a saved model would give them.
"""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn
from torch.nn.functional import linear, softplus

from mcg.train._images import learnt_features

_MAX_STANDARD_SCORE = 5.0  # An input that seldom varies is scaled to stay within this.
_MIN_RELATIVE_STD = 1e-4  # Of an input's mean. Float32 weights cannot resolve less.
_VALUE_MOMENTUM = 0.9  # The share of the values' statistics that outlasts a rollout.
_QUADRATURE = np.polynomial.hermite_e.hermegauss(7)  # For expectations under a standard normal.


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
        self.std = torch.where(std > least, std, least.clamp(min=1.0))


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
    """An actor and a critic. A continuous action is a Gaussian's draw, squashed by tanh.

    A *draw* is an action before any squashing, with shape (batch, dimensions). The methods here
    avoid `torch.distributions`, whose overhead exceeds the cost of such small networks.
    """

    value_net: PopArt

    def _build(self, lr_schedule: Schedule) -> None:
        self._squash_output = isinstance(self.action_space, spaces.Box)
        if self._squash_output:
            self.action_dist = SquashedDiagGaussianDistribution(get_action_dim(self.action_space))
        super()._build(lr_schedule)
        self.value_net = PopArt(self.mlp_extractor.latent_dim_vf)
        for network in (self.mlp_extractor.policy_net, self.mlp_extractor.value_net):
            if len(network):
                network[0] = StandardisingLinear(network[0])
        if not len(self.mlp_extractor.policy_net):
            self.action_net = StandardisingLinear(self.action_net)
        options: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    @property
    def max_entropy(self) -> float:
        """The uniform policy's, in nats. Continuous actions count as lying from -1 to 1."""
        if self.squash_output:
            return len(self.log_std) * math.log(2)
        return sum(map(math.log, self._sizes))

    @property
    def _sizes(self) -> list[int]:
        space: Any = self.action_space
        return space.nvec.tolist() if space.shape else [int(space.n)]

    def features(self, observations: PyTorchObs) -> Tensor:
        """Return what the actor and the critic both start from, shape (batch, features)."""
        features = self.extract_features(observations)
        assert isinstance(features, Tensor)
        return features

    def outputs(self, features: Tensor) -> Tensor:
        """Return the logits of each dimension in turn, or else the Gaussian's means."""
        return self.action_net(self.mlp_extractor.policy_net(features))

    def values(self, features: Tensor) -> Tensor:
        """Return the soft values, shape (batch,)."""
        return self.value_net(self.mlp_extractor.value_net(features))[:, 0]

    def draw(self, outputs: Tensor) -> Tensor:
        """Sample the policy."""
        if self.squash_output:
            return outputs + self.log_std.exp() * torch.randn_like(outputs)
        gumbel = outputs - torch.empty_like(outputs).exponential_().log()
        return torch.stack([part.argmax(1) for part in gumbel.split(self._sizes, 1)], 1)

    def log_prob_and_entropy(self, outputs: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Return each draw's log probability and the actions' entropy in nats, both (batch,)."""
        if self.squash_output:
            scores = (draws - outputs) / self.log_std.exp()
            log_density = -scores.square() / 2 - self.log_std - math.log(2 * math.pi) / 2
            return log_density.sum(1), squashed_entropy(outputs, self.log_std)
        parts = [part.log_softmax(1) for part in outputs.split(self._sizes, 1)]
        log_policy = torch.cat(parts, 1)
        starts = draws.new_tensor(np.cumsum([0, *self._sizes[:-1]]))
        chosen = log_policy.gather(1, (draws + starts).long())
        return chosen.sum(1), -(log_policy.exp() * log_policy).sum(1)

    def observe(self, features: Tensor) -> None:
        """Update the inputs' statistics. Features that a convolution learnt need none."""
        features = features * ~learnt_features(self.features_extractor).to(features.device)
        for layer in self._first_layers():
            layer.observe(features)

    def standardised(self, features: Tensor) -> Tensor:
        """Return features as the actor's first layer scales them."""
        return self._first_layers()[0].standardised(features)

    def _first_layers(self) -> list[StandardisingLinear]:
        return [layer for layer in self.modules() if isinstance(layer, StandardisingLinear)]


def squashed_entropy(means: Tensor, log_std: Tensor) -> Tensor:
    """Return the differential entropy of tanh(Normal), from (batch, dimensions) to (batch,)."""
    nodes, weights = (means.new_tensor(part) for part in _QUADRATURE)
    draws = means[..., None] + log_std.exp()[..., None] * nodes
    log_slope = 2 * (math.log(2) - draws - softplus(-2 * draws))  # log(1 - tanh^2), stably.
    gaussian = log_std + math.log(2 * math.pi * math.e) / 2
    return (gaussian + log_slope @ (weights / weights.sum())).sum(1)
