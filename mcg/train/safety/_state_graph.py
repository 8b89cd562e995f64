"""The state graph of a deterministic game, its safe actions and its maximum-entropy policy.

A message can steer an agent into any action that its policy allows, so sampling games proves
nothing. Here a breadth-first search lists every state. The safe actions are then the greatest fixed
point of "some action leads to a safe state", and soft value iteration gives the policy among them.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mcg._portable import Ints
from mcg._utils.errors import McgError

Float32s = NDArray[np.float32]
Bools = NDArray[np.bool_]

# A larger graph is refused. This many states take about 4 GB with six actions.
_MAX_STATES = 30_000_000
# Value iteration ends once no value changes by more than this many nats.
_TOLERANCE = 0.01


class GameModel(Protocol):
    """A deterministic game that never ends, whose states are 64-bit integers."""

    def reset(self) -> tuple[int, Float32s]:
        """Return the first state and its observation, shape (features,)."""

    def step(self, states: Ints, actions: Ints) -> tuple[Ints, Float32s, Float32s, Bools]:
        """Return the next states, the observations, the rewards and which steps failed."""


class StateGraph:
    """The states that a game reaches before a failure, numbered breadth first from 0.

    Attributes:
        states: Each state as the model has it, of shape (states,).
        successors: Each action's next state, or -1 for a failure. Shape (states, actions).
        safe: Whether failure can be avoided for ever after each action. The same shape.
    """

    def __init__(self, model: GameModel, actions: int) -> None:
        self.model, self.actions = model, actions
        layer = np.array([model.reset()[0]])
        self._codes, self._numbers = layer, np.zeros(1, np.int64)  # Sorted by code.
        self._layers: list[slice] = []
        tables = []
        while len(layer):
            known = len(self._codes)
            if known > _MAX_STATES:
                raise McgError(f"the game has over {_MAX_STATES:,} states, too many to search")
            self._layers.append(slice(known - len(layer), known))
            choices = np.tile(np.arange(actions), len(layer))
            following, _, rewards, failed = model.step(layer.repeat(actions), choices)
            met, places = np.unique(following[~failed], return_inverse=True)
            new = met[self.find(met) < 0]
            gaps = np.searchsorted(self._codes, new)
            self._codes = np.insert(self._codes, gaps, new)
            self._numbers = np.insert(self._numbers, gaps, known + np.arange(len(new)))
            successors = np.full(len(following), -1, np.int32)
            successors[~failed] = self.find(met)[places]
            tables.append((layer, successors.reshape(-1, actions), rewards.reshape(-1, actions)))
            layer = new
        self.states, self.successors, self._rewards = map(np.concatenate, zip(*tables, strict=True))
        self.safe = self._safe_actions()

    def find(self, states: Ints) -> Ints:
        """Return each state's number, or -1 if it is not in the graph."""
        places = np.searchsorted(self._codes, states).clip(max=len(self._codes) - 1)
        return np.where(self._codes[places] == states, self._numbers[places], -1)

    def soft_policy(self, temperature: float, gamma: float, noise: float) -> Float32s:
        """Return the maximum-entropy policy among the safe actions, shape (states, actions).

        It plans as if a share `noise` of its actions were replaced by random ones, which keeps it
        away from risky states. In a state with no safe action, all actions are allowed.
        """
        masked = ~self.safe & self.safe.any(axis=1, keepdims=True)
        values = np.zeros(len(self.states) + 1, np.float32)  # In nats. The last is a failure's.
        policy, change = np.empty(self.safe.shape, np.float32), np.inf
        while change > _TOLERANCE:
            change = 0.0
            for layer in reversed(self._layers):
                q = self._rewards[layer] / temperature + gamma * values[self.successors[layer]]
                q += noise * (q.mean(axis=1, keepdims=True) - q)
                q[masked[layer]] = -np.inf
                best = q.max(axis=1)
                weights = np.exp(q - best[:, None])
                policy[layer] = weights / weights.sum(axis=1, keepdims=True)
                # Entropy counts from the uniform policy's, so a failure forfeits only its reward.
                updated = best + np.log(weights.mean(axis=1))
                change = max(change, np.abs(updated - values[layer]).max())
                values[layer] = updated
        return policy

    def _safe_actions(self) -> Bools:
        # The extra entry, at index -1, stands for a failure.
        alive = np.append(np.ones(len(self.states), bool), False)
        count = -1
        while alive.sum() != count:
            count = alive.sum()
            for layer in reversed(self._layers):
                alive[layer] = alive[self.successors[layer]].any(axis=1)
        return alive[self.successors]
