"""A policy's actor as a network, and the families of policies that it can run.

It runs in float64, so that rounding its outputs to a grid hides a machine's quirks.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN
from torch.distributions import Bernoulli, Distribution, Normal

from mcg._portable import Floats, fingerprint_of
from mcg._utils.errors import McgError, first_line
from mcg._utils.float64 import float64
from mcg._utils.locks import PicklableLock
from mcg.agents import (
    DiscreteActions,
    Network,
    Normaliser,
    action_bias_and_scale,
    make_distribution,
)
from mcg.agents.spaces import layout_of, map_leaves, oriented

# Those whose policies `_FAMILIES` covers, for an error message.
_ALGORITHMS = "PPO, RecurrentPPO, MaskablePPO, A2C, TRPO, DQN, QR-DQN, SAC, TQC, TD3, DDPG or ARS"


class Actor(Network):
    """A frozen float64 copy of a policy, from one observation to a distribution's parameters.

    For discrete actions those are the logits of each dimension in turn. For continuous ones they
    are the means and then the log standard deviations, in units where the bounds are -1 and 1.

    Args:
        policy: Of any family that `family_of` knows.
        statistics: Standardises each observation first.
        temperature: It is only hashed, as stored trajectories have it in this fingerprint.

    Attributes:
        is_deterministic: Whether the policy has no distribution of its own.
        policy: The float64 copy.
        space: The policy's observation space.
        squashed: Whether tanh brings a drawn action within its bounds, or else clipping.
    """

    transposes_images = True

    def __init__(
        self, policy: BasePolicy, statistics: Normaliser | None = None, temperature: float = 1.0
    ) -> None:
        self._family, self._statistics = family_of(policy), statistics
        self.policy = copy.deepcopy(policy, _uncopied_parts(policy)).cpu().double().eval()
        self._lock = PicklableLock()  # A policy keeps its last distribution.
        self.is_deterministic = self._family.is_deterministic
        self.squashed = policy.squash_output and not self.is_deterministic
        self.is_recurrent = self._family.is_recurrent
        self.outputs = make_distribution(policy.action_space).parameters
        self.space = policy.observation_space
        self.observations = layout_of(self.space)
        self.fingerprint = self._fingerprint(float(temperature))

    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        policy = self.policy
        if self._statistics:
            observation = self._statistics(observation)
        try:
            images = map_leaves(
                lambda part, values: oriented(values, part.shape or ()), self.space, observation
            )
            batch, _ = policy.obs_to_tensor(images)
            with self._lock, torch.no_grad(), float64():
                output, state = self._family.output(policy, batch, state)
            if isinstance(policy.action_space, gym.spaces.Box):
                return self._gaussian(output), state
            assert isinstance(output, torch.Tensor)
            [logits] = output.numpy()
        except (ValueError, AssertionError, LookupError, RuntimeError, TypeError) as error:
            raise McgError(f"the model's policy failed: {first_line(error)}") from error
        return logits, state

    def check_copy(self, own: Floats, copied: Floats, tolerance: float = 1e-5) -> None:
        """Raise `McgError` unless a copy's outputs are this actor's `own`.

        The tolerance is relative to the largest output, plus one.
        """
        actions = self.policy.action_space
        if not isinstance(actions, gym.spaces.Box):
            # Logits are the same if they differ by a constant in each dimension.
            rows = np.split(own - copied, np.cumsum(DiscreteActions.of(actions).sizes)[:-1])
            gaps = np.array([np.ptp(row) for row in rows])
        else:
            # SAC clips its log standard deviations, and a copy leaves that to its distribution.
            ends = np.repeat([[-np.inf, LOG_STD_MIN], [np.inf, LOG_STD_MAX]], len(own) // 2, axis=1)
            gaps = own.clip(*ends) - copied.clip(*ends)
        gap = np.abs(gaps).max()
        if not gap <= tolerance * (1 + np.abs(copied).max()):
            raise McgError(
                f"a plain copy of the policy differs from it by {gap:.2g}, so it has parts that "
                "are not built-in ones"
            )

    def _fingerprint(self, temperature: float) -> str:
        """Hash the observations, the modules' names, the statistics and the weights."""
        part = self.policy.get_submodule(self._family.hashed)
        names = [type(module).__name__ for module in part.modules()]
        weights = [tensor.numpy().tobytes() for tensor in part.state_dict().values()]
        # A shim for a part of sb3-contrib's differs from it in the outermost name.
        names = names[1:] if self._family.hashed or self._family.is_shimmed else names
        moments = self._statistics.identity() if self._statistics else []
        return fingerprint_of(self.observations, temperature, names, moments, *weights)

    def _gaussian(self, output: torch.Tensor | Normal) -> Floats:
        if isinstance(output, Normal):
            output = torch.cat([output.loc, output.scale.log()], dim=1)
        [outputs] = output.numpy()
        centre, scale = action_units(self.policy)
        if self.is_deterministic:
            mean = ((outputs - centre) / scale).clip(-1, 1)
            return np.concatenate([mean, np.zeros(len(mean))])
        mean, log_std = outputs.reshape(2, -1)
        return np.concatenate([(mean - centre) / scale, log_std - np.log(scale)])


def action_units(policy: Any) -> tuple[Floats, Floats]:
    """Return the `action_bias_and_scale` of a policy's actions."""
    space = policy.action_space
    return action_bias_and_scale(space.low, space.high, policy.squash_output)


def _uncopied_parts(policy: BasePolicy) -> dict[int, None]:
    """Find the optimisers, and each distribution's last batch, whose graph cannot be copied."""
    found = []
    for module in policy.modules():
        found.append(getattr(module, "optimizer", None))
        for value in getattr(getattr(module, "action_dist", None), "__dict__", {}).values():
            found += value if isinstance(value, list) else [value]
    kinds = torch.Tensor | Distribution | torch.optim.Optimizer
    return {id(value): None for value in found if isinstance(value, kinds)}


@dataclass(frozen=True)
class _PolicyFamily:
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


def family_of(policy: Any) -> _PolicyFamily:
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
    "ActorCriticPolicy": _PolicyFamily(_ACTOR_CRITIC_PATH, _actor_critic),
    "RecurrentActorCriticPolicy": _PolicyFamily(_RECURRENT_PATH, is_shimmed=True),
    "MaskableActorCriticPolicy": _PolicyFamily(
        _ACTOR_CRITIC_PATH, _actor_critic, is_shimmed=True, is_masked=True
    ),
    "CategoricalPolicy": _PolicyFamily(("actor",)),
    "DQNPolicy": _PolicyFamily(("q_net",), is_deterministic=True),
    "SACPolicy": _PolicyFamily(_SOFT_PATH, _soft_actor),
    "TQCPolicy": _PolicyFamily(_SOFT_PATH, _soft_actor, hashed="actor"),
    "TD3Policy": _PolicyFamily(("actor",), hashed="actor", is_deterministic=True),
    "QRDQNPolicy": _PolicyFamily(
        ("quantile_net",), _quantiles, hashed="quantile_net", is_deterministic=True
    ),
    "ARSPolicy": _PolicyFamily(
        ("action_net",), _random_search, hashed="action_net", is_deterministic=True
    ),
}
