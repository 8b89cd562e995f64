"""Stable-Baselines3's `predict`, for whatever picks actions in a user's own loop."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from mcg.agents import Agent
from mcg.agents.spaces import unbatched


class ModelInterface(ABC):
    """Gives `predict` to a class that has `act`."""

    _agent: Agent
    _observations: gym.Space[Any]

    @abstractmethod
    def act(self, observation: Any, *, episode_start: bool | None = None) -> Any:
        """Return the next action."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, Any]:
        """Act as a Stable-Baselines3 model does, so that `evaluate_policy` can drive this.

        The observation is a plain one, or a batch of one. The message picks the action, so
        `deterministic` is ignored. Returns the action, in a batch if that was, and `state`.
        """
        start = None if episode_start is None else bool(np.any(episode_start))
        observation = self._agent.observed(observation, start, action_masks)
        is_batch = False
        # A missing mask is left for `act` to report.
        if isinstance(observation, Mapping) or not self._agent.training_env.is_masked:
            observation, is_batch = unbatched(self._observations, observation)
        action = np.asarray(self.act(observation, episode_start=start))
        return action[None] if is_batch else action, state
