"""The action distributions of a batch of states, with their gradients, in NumPy.

The batch is the last axis of every array, so that work on a few actions is still vectorised. A
*draw* is an action before any squashing, and a batch of them has shape (dimensions, batch). Each
gradient is by the distribution's `parameters`, and has their shape.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

_MASKED = -1e9  # The logit of an action that is not allowed. Infinity would give NaN.
# For expectations under a standard normal. The nodes have shape (7, 1, 1).
_NODES, _WEIGHTS = np.array(np.polynomial.hermite_e.hermegauss(7), np.float32)
_NODES, _WEIGHTS = _NODES[:, None, None], _WEIGHTS[:, None, None] / _WEIGHTS.sum()


class Softmaxes:
    """An independent softmax for each dimension of a discrete action.

    Args:
        parameters: The logits of each dimension in turn, shape (logits, batch).
        space: The actions.
        masks: Those that are allowed, shape (batch, logits).
    """

    def __init__(self, parameters: np.ndarray, space: Any, masks: np.ndarray | None = None) -> None:
        self.parameters = parameters if masks is None else np.where(masks.T, parameters, _MASKED)
        ends = np.cumsum(space.nvec).tolist() if space.shape else [len(parameters)]
        self._parts = [slice(*bounds) for bounds in zip([0, *ends], ends, strict=False)]
        self._space, self._masks = space, masks

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Sample each state's policy."""
        gumbel = self.parameters - np.log(rng.standard_exponential(self.parameters.shape))
        return np.array([gumbel[part].argmax(0) for part in self._parts])

    def actions(self, draws: np.ndarray) -> np.ndarray:
        """Return the draws as a batch of the space's actions."""
        return draws.T if self._space.shape else draws[0]

    def log_prob(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's log probability, shape (batch,), and its gradient."""
        chosen = np.empty(self.parameters.shape, bool)
        for part, row in zip(self._parts, draws, strict=True):
            chosen[part] = np.arange(part.stop - part.start)[:, None] == row
        return (self._log_policy * chosen).sum(0), chosen - self._policy

    def bonus(self) -> np.ndarray:
        """Return the nats that each state's action carries, shape (batch,)."""
        return (self._policy * self._action_bonuses()).sum(0)

    def most_bonus(self) -> Any:
        """Return the most that `bonus` could be in each state, which is the uniform policy's."""
        if self._masks is None:
            return sum(math.log(part.stop - part.start) for part in self._parts)
        return sum(np.log(self._masks[:, part].sum(1)) for part in self._parts)

    def bonus_gradient(self) -> np.ndarray:
        """Return the gradient of `bonus`."""
        gradient = self._policy * self._action_bonuses()
        for part in self._parts:
            gradient[part] -= self._policy[part] * gradient[part].sum(0)
        return gradient

    def tempered(self, factor: float, min_probability: float) -> "Softmaxes":
        """Return a finished agent's, which has another temperature and drops rare actions."""
        hot = Softmaxes(self.parameters / factor, self._space)
        if min_probability:
            for part in self._parts:
                masses = hot._policy[part]
                hot.parameters[part][masses < masses.max(0).clip(max=min_probability)] = _MASKED
        return Softmaxes(hot.parameters, self._space)

    def _action_bonuses(self) -> np.ndarray:
        """Return what each action tells the receiver. Their mean is the entropy."""
        return -self._log_policy

    @cached_property
    def _log_policy(self) -> np.ndarray:
        logs = np.empty_like(self.parameters)
        for part in self._parts:
            shifted = self.parameters[part] - self.parameters[part].max(0)
            logs[part] = shifted - np.log(np.exp(shifted).sum(0))
        return logs

    @cached_property
    def _policy(self) -> np.ndarray:
        return np.exp(self._log_policy)


class NoisySoftmaxes(Softmaxes):
    """The executed action of a softmax, under actuator `noise`. It has one dimension and no masks.

    The noise is drawn here, so the game's copies need none, and the learner knows which action it
    is that led to a reward. The bonus is the mutual information between the two actions.
    """

    def __init__(self, parameters: np.ndarray, space: Any, noise: float) -> None:
        super().__init__(parameters, space)
        self._noise, self._floor = noise, noise / len(parameters)
        kept = 1 - noise + self._floor
        # The entropy of the executed action, given the chosen one.
        self._doubt = -kept * math.log(kept) - (noise - self._floor) * math.log(self._floor)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return Softmaxes(self._log_executed, self._space).draw(rng)

    def log_prob(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_chosen, gradient = super().log_prob(draws)
        obeyed = (1 - self._noise) * np.exp(log_chosen)
        return np.log(obeyed + self._floor), gradient * obeyed / (obeyed + self._floor)

    def most_bonus(self) -> Any:
        return super().most_bonus() - self._doubt

    def tempered(self, factor: float, min_probability: float) -> "NoisySoftmaxes":
        logits = super().tempered(factor, min_probability).parameters
        return NoisySoftmaxes(logits, self._space, self._noise)

    def _action_bonuses(self) -> np.ndarray:
        """Each is the KL divergence of the action's outcomes from the policy's."""
        logs = self._log_executed
        return -self._doubt - (1 - self._noise) * logs - self._floor * logs.sum(0)

    @cached_property
    def _log_executed(self) -> np.ndarray:
        return np.log((1 - self._noise) * self._policy + self._floor)


class SquashedGaussians:
    """An independent Gaussian for each dimension of a continuous action, squashed by tanh.

    Its `parameters` are the means and then the log standard deviations: (2 * dimensions, batch).
    The methods are those of `Softmaxes`.
    """

    def __init__(self, parameters: np.ndarray, space: Any) -> None:
        self.parameters, self._space = parameters, space
        self._means, self._log_stds = parameters.reshape(2, -1, parameters.shape[1])
        self._stds = np.exp(self._log_stds)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._means + self._stds * rng.standard_normal(self._means.shape, np.float32)

    def actions(self, draws: np.ndarray) -> np.ndarray:
        space = self._space
        shares = (np.tanh(draws).T.reshape(-1, *space.shape) + 1) / 2
        actions = np.minimum(space.low + (space.high - space.low) * shares, space.high)
        return actions.astype(space.dtype, order="C")

    def log_prob(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density is the Gaussian's, up to a constant. Squashing cancels in a ratio."""
        scores = (draws - self._means) / self._stds
        squares = scores * scores
        gradient = np.concatenate([scores / self._stds, squares - 1])
        return -(squares / 2 + self._log_stds).sum(0), gradient

    def bonus(self) -> np.ndarray:
        """It is the differential entropy, for actions that lie from -1 to 1."""
        sizes = np.abs(self._means + self._stds * _NODES)
        log_slopes = math.log(4) - 2 * (sizes + np.log1p(np.exp(-2 * sizes)))  # log(1 - tanh^2)
        gaussian = self._log_stds + math.log(2 * math.pi * math.e) / 2
        return (gaussian + (_WEIGHTS * log_slopes).sum(0)).sum(0)

    def most_bonus(self) -> Any:
        return len(self._means) * math.log(2)

    def bonus_gradient(self) -> np.ndarray:
        by_draw = -2 * _WEIGHTS * np.tanh(self._means + self._stds * _NODES)
        return np.concatenate([by_draw.sum(0), 1 + self._stds * (by_draw * _NODES).sum(0)])

    def tempered(self, factor: float, min_probability: float) -> "SquashedGaussians":
        wider = self._log_stds + math.log(factor) / 2
        return SquashedGaussians(np.concatenate([self._means, wider]), self._space)


Distributions = Softmaxes | SquashedGaussians


def distributions_of(
    parameters: np.ndarray, space: Any, masks: np.ndarray | None, noise: float = 0.0
) -> Distributions:
    """Return the distributions that suit an action space."""
    if isinstance(space, spaces.Box):
        return SquashedGaussians(parameters, space)
    if noise:
        return NoisySoftmaxes(parameters, space, noise)
    return Softmaxes(parameters, space, masks)


def bits_of(nats: Any, space: Any, bins: int) -> Any:
    """Return a `bonus` in bits. For the cells of a continuous action, it is a lower bound."""
    if isinstance(space, spaces.Box):  # A cell is 2 / bins wide.
        nats = np.maximum(nats + space.low.size * math.log(bins / 2), 0)
    return nats / math.log(2)
