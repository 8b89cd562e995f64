"""Restarting episodes shortly before a mistake, since a good policy seldom reaches such states."""

from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError

GAME_STEP = "game_step"
"""A key of each step's info: the game's own `terminated` and `truncated`, or None in a drill."""

_LONGEST_REWIND = 24  # A drill starts at most this many steps before the mistake.
_SHORTEST_REWIND = 4  # It starts at least this many before it.
_EXTRA_STEPS = 3  # Steps that a drill runs past the moment of the mistake.
_MISTAKES_KEPT = 24  # Drills replay one of this many of the latest mistakes.

_Snapshot = tuple[Any, Any]  # A simulator snapshot and its observation.


class Drills(gym.Wrapper[Any, Any, Any, Any]):
    """Cut a game into points, and replay the lead-up to lost points between them.

    Every non-zero reward ends an episode. The next one either carries on the game or is a drill:
    a short episode from a few steps before a recent negative reward. Drills take up `share` of
    the steps. The environment needs `clone_state()` and `restore_state(state)`.
    """

    def __init__(self, env: gym.Env[Any, Any], share: float) -> None:
        super().__init__(env)
        self._simulator: Any = env.unwrapped
        if not hasattr(self._simulator, "restore_state"):
            raise McgError("drills need an environment with clone_state() and restore_state()")
        self._share = share
        self._rng = np.random.default_rng()
        self._game: deque[_Snapshot] = deque(maxlen=_LONGEST_REWIND)  # Empty between games.
        self._mistakes: deque[list[_Snapshot]] = deque(maxlen=_MISTAKES_KEPT)
        self._drill_steps_left = 0
        self._drill_steps_owed = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a drill if one is due, or else the game's next point."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        if seed is not None or not self._game:
            observation, _ = self.env.reset(seed=seed, options=options)
            self._game.clear()
            self._remember(observation)
        self._drill_steps_left = 0
        state, observation = self._game[-1]
        if seed is None and self._mistakes and self._drill_steps_owed > 0:
            lead_up = self._mistakes[self._rng.integers(len(self._mistakes))]
            rewind = int(self._rng.integers(_SHORTEST_REWIND, _LONGEST_REWIND + 1))
            rewind = min(rewind, len(lead_up))
            self._drill_steps_left = rewind + _EXTRA_STEPS
            state, observation = lead_up[-rewind]
        self._simulator.restore_state(state)
        return observation, {}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take a step of the drill or the game."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = info | {GAME_STEP: None if self._drill_steps_left else (terminated, truncated)}
        if self._drill_steps_left:
            self._drill_steps_owed -= 1 - self._share
            self._drill_steps_left -= 1
            truncated = truncated or not self._drill_steps_left
        else:
            if self._mistakes:
                self._drill_steps_owed += self._share
            if float(reward) < 0:
                self._mistakes.append(list(self._game))
            self._remember(observation)
            if terminated or truncated:
                self._game.clear()
        return observation, reward, terminated or reward != 0, truncated, info

    def _remember(self, observation: Any) -> None:
        self._game.append((self._simulator.clone_state(), observation))
