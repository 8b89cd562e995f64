"""Where each kind of policy keeps its actor, and what that actor gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch.distributions import Bernoulli, Normal

from mcg._utils.errors import McgError

# Those whose policies `_FAMILIES` covers, for an error message.
_ALGORITHMS = "PPO, RecurrentPPO, MaskablePPO, A2C, TRPO, DQN, QR-DQN, SAC, TQC, TD3, DDPG or ARS"


@dataclass(frozen=True)
class PolicyFamily:
    """One family of policies.

    Attributes:
        path: The modules that lead from an observation to the logits, values or mean.
        head: Runs the policy on a batch, unless calling the one module of `path` does.
        hashed: The module that a fingerprint covers. Empty is the whole policy.
        is_deterministic: Whether the policy has no distribution of its own.
        is_shimmed: Whether a saved one is rebuilt as a class of ours, with another name.
        is_masked: Whether it was trained with action masks.
    """

    path: tuple[str, ...]
    head: Callable[[Any, Any], torch.Tensor | Normal] | None = None
    hashed: str = ""
    is_deterministic: bool = False
    is_shimmed: bool = False
    is_masked: bool = False

    @property
    def is_recurrent(self) -> bool:
        """Whether the policy has an LSTM."""
        return "lstm_actor" in self.path

    def output(self, policy: Any, batch: Any, state: Any) -> tuple[torch.Tensor | Normal, Any]:
        """Return logits or values, a `Normal`, or actions; and the next hidden state."""
        if self.is_recurrent:
            state = state or (torch.zeros(policy.lstm_hidden_state_shape, dtype=torch.float64),) * 2
            distribution, state = policy.get_distribution(batch, state, torch.zeros(1))
            return _parameters(distribution), state
        if self.head:
            return self.head(policy, batch), None
        return getattr(policy, self.path[0])(batch), None


def family_of(policy: Any) -> PolicyFamily:
    """Look a policy up by its classes' names, so that sb3-contrib need not be installed."""
    for parent in type(policy).__mro__:
        if parent.__name__ in _FAMILIES:
            return _FAMILIES[parent.__name__]
    raise McgError(
        f"cannot use {type(policy).__name__}, a policy of no known kind; use {_ALGORITHMS}"
    )


def _actor_critic(policy: Any, batch: Any) -> torch.Tensor | Normal:
    return _parameters(policy.get_distribution(batch))


def _parameters(wrapper: Any) -> torch.Tensor | Normal:
    # A maskable policy has a name of its own for those of several dimensions.
    distribution = getattr(wrapper, "distributions", None) or wrapper.distribution
    if isinstance(distribution, Normal):
        return distribution
    if isinstance(distribution, list):
        return torch.cat([part.logits for part in distribution], dim=1)
    logits = distribution.logits
    if isinstance(distribution, Bernoulli):
        return torch.stack([torch.zeros_like(logits), logits], dim=2).flatten(1)
    return logits


def _quantiles(policy: Any, batch: Any) -> torch.Tensor:
    return policy.quantile_net(batch).reshape(1, -1, policy.action_space.n).mean(dim=1)


def _soft_actor(policy: Any, batch: Any) -> torch.Tensor | Normal:
    mean, log_std, latent = policy.actor.get_action_dist_params(batch)
    if not latent:
        return torch.cat([mean, log_std], dim=1)
    return policy.actor.action_dist.proba_distribution(mean, log_std, **latent).distribution


def _random_search(policy: Any, batch: Any) -> torch.Tensor:
    return policy.action_net(policy.extract_features(batch, policy.features_extractor))


_ACTOR_CRITIC_PATH = ("pi_features_extractor", "mlp_extractor.policy_net", "action_net")
_RECURRENT_PATH = (_ACTOR_CRITIC_PATH[0], "lstm_actor", *_ACTOR_CRITIC_PATH[1:])
_SOFT_PATH = ("actor.features_extractor", "actor.latent_pi", "actor.mu")
# By the name of the policy's class, or of one that it derives from.
_FAMILIES = {
    "ActorCriticPolicy": PolicyFamily(_ACTOR_CRITIC_PATH, _actor_critic),
    "RecurrentActorCriticPolicy": PolicyFamily(_RECURRENT_PATH, is_shimmed=True),
    "MaskableActorCriticPolicy": PolicyFamily(
        _ACTOR_CRITIC_PATH, _actor_critic, is_shimmed=True, is_masked=True
    ),
    "CategoricalPolicy": PolicyFamily(("actor",)),
    "DQNPolicy": PolicyFamily(("q_net",), is_deterministic=True),
    "SACPolicy": PolicyFamily(_SOFT_PATH, _soft_actor),
    "TQCPolicy": PolicyFamily(_SOFT_PATH, _soft_actor, hashed="actor"),
    "TD3Policy": PolicyFamily(("actor",), hashed="actor", is_deterministic=True),
    "QRDQNPolicy": PolicyFamily(
        ("quantile_net",), _quantiles, hashed="quantile_net", is_deterministic=True
    ),
    "ARSPolicy": PolicyFamily(
        ("action_net",), _random_search, hashed="action_net", is_deterministic=True
    ),
}
