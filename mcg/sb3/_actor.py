"""Running a policy in float64, so that snapping hides its rounding."""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN
from torch.distributions import Distribution, Normal

from mcg._errors import McgError, first_line
from mcg._float64 import float64
from mcg._locks import PicklableLock
from mcg.portable import Floats
from mcg.sb3._kinds import kind_of
from mcg.sb3._spaces import centre_and_reach, oriented
from mcg.spaces import map_leaves


class Actor:
    """A frozen float64 copy of a policy, from one observation to a distribution's parameters.

    For discrete actions those are the logits of each dimension in turn. For continuous ones they
    are the means and then the log deviations, in units where the bounds are -1 and 1.

    Args:
        policy: Of any kind that `kind_of` knows.
        temperature: Divides logits or values, and multiplies a variance. For a deterministic
            policy it is the deviation, about the action that the policy would take.

    Attributes:
        is_greedy: Whether the policy has no distribution but that of the temperature.
        outputs: How many numbers it gives.
        squashed: Whether tanh brings a drawn action within its bounds, or else clipping.
    """

    def __init__(self, policy: BasePolicy, temperature: float = 1.0) -> None:
        self._kind, self._temperature = kind_of(policy), temperature
        self._policy = copy.deepcopy(policy, _left_behind(policy)).cpu().double().eval()
        self._lock = PicklableLock()  # A policy keeps its last distribution.
        self.is_greedy = self._kind.is_greedy
        self.squashed = policy.squash_output and not self.is_greedy
        actions: Any = policy.action_space
        is_continuous = isinstance(actions, gym.spaces.Box)
        self.outputs = 2 * actions.low.size if is_continuous else int(sum(_sizes(actions)))

    def __call__(self, observation: Any) -> Floats:
        """Return shape (logits,) or (2 * dimensions,)."""
        policy = self._policy
        try:
            space = policy.observation_space
            images = map_leaves(lambda part, it: oriented(it, part.shape or ()), space, observation)
            batch, _ = policy.obs_to_tensor(images)
            with self._lock, torch.no_grad(), float64():
                answer = self._kind.head(policy, batch)
            if isinstance(policy.action_space, gym.spaces.Box):
                return self._gaussian(answer)
            assert isinstance(answer, torch.Tensor)
            [logits] = (answer / self._temperature).numpy()
        except (ValueError, AssertionError, LookupError, RuntimeError, TypeError) as error:
            raise McgError(f"the model's policy failed: {first_line(error)}") from error
        return logits

    def check_copy(self, observation: Any, copied: Floats, tolerance: float = 1e-5) -> None:
        """Raise `McgError` unless a `Perceptron` gave this actor's outputs, at temperature 1.

        The tolerance is relative to the largest output, plus one.
        """
        own, actions = self(observation), self._policy.action_space
        if not isinstance(actions, gym.spaces.Box):
            # Logits are the same if they differ by a constant in each dimension.
            rows = np.split(own - copied, np.cumsum(_sizes(actions))[:-1])
            gaps = np.array([np.ptp(row) for row in rows])
        else:
            ends = np.repeat([[-np.inf, LOG_STD_MIN], [np.inf, LOG_STD_MAX]], len(own) // 2, axis=1)
            gaps = own.clip(*ends) - copied.clip(*ends)
        if not (gap := np.abs(gaps).max()) <= tolerance * (1 + np.abs(copied).max()):
            raise McgError(
                f"a plain copy of the policy differs from it by {gap:.2g}, so it has parts that "
                "are not stock ones"
            )

    def identity(self) -> tuple[list[str], list[bytes]]:
        """Return what a fingerprint hashes: the modules' names, and the weights."""
        part = self._policy.get_submodule(self._kind.hashed)
        names = [type(module).__name__ for module in part.modules()]
        weights = [tensor.numpy().tobytes() for tensor in part.state_dict().values()]
        # A stand-in for a part of sb3-contrib's differs from it in the outermost name.
        return names[1:] if self._kind.hashed else names, weights

    def _gaussian(self, answer: torch.Tensor | Normal) -> Floats:
        if isinstance(answer, Normal):
            answer = torch.cat([answer.loc, answer.scale.log()], dim=1)
        [outputs] = answer.numpy()
        centre, reach = action_units(self._policy)
        if self.is_greedy:
            mean = ((outputs - centre) / reach).clip(-1, 1)
            return np.concatenate([mean, np.full(len(mean), math.log(self._temperature))])
        mean, log_deviation = outputs.reshape(2, -1)
        log_deviation = log_deviation - np.log(reach) + math.log(self._temperature) / 2
        return np.concatenate([(mean - centre) / reach, log_deviation])


def action_units(policy: Any) -> tuple[Floats, Floats]:
    """Return the `centre_and_reach` of a policy's actions."""
    space = policy.action_space
    return centre_and_reach(space.low, space.high, policy.squash_output)


def _sizes(actions: Any) -> Any:
    if isinstance(actions, gym.spaces.MultiBinary):
        return [2] * math.prod(actions.shape)
    return actions.nvec if isinstance(actions, gym.spaces.MultiDiscrete) else [actions.n]


def _left_behind(policy: BasePolicy) -> dict[int, None]:
    """Find the optimisers, and each distribution's last batch, whose graph cannot be copied."""
    found = []
    for module in policy.modules():
        found.append(getattr(module, "optimizer", None))
        for value in getattr(getattr(module, "action_dist", None), "__dict__", {}).values():
            found += value if isinstance(value, list) else [value]
    kinds = torch.Tensor | Distribution | torch.optim.Optimizer
    return {id(value): None for value in found if isinstance(value, kinds)}
