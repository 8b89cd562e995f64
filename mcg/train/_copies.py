"""The copies of a game that a learner steps together, with their rewards and drills."""

import copy
import math
from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mcg._utils.errors import McgError
from mcg.envs import GameSpec
from mcg.train._environment import learner_view
from mcg.train._evaluation import MAX_EPISODE_STEPS
from mcg.train._settings import Settings

_LONGEST_REWIND = 24  # A drill starts at most this many steps before the mistake.
_SHORTEST_REWIND = 4  # It starts at least this many before it.
_EXTRA_STEPS = 3  # Steps that a drill runs past the moment of the mistake.
_MISTAKES_KEPT = 24  # Drills replay one of this many of the latest mistakes.

_Snapshot = tuple[Any, Any]  # A simulator snapshot and its observation.


def training_envs(game: GameSpec, settings: Settings) -> DummyVecEnv:
    """Make the copies of the game that a model learns from."""

    def make() -> gym.Env[Any, Any]:
        env = _TrainingRewards(learner_view(game.make_env(), settings), settings)
        return Drills(env, settings.drills) if settings.drills else env

    return _Copies([make] * settings.environments)


class _TrainingRewards(gym.Wrapper[Any, Any, Any, Any]):
    """Reshapes rewards, and reports each game's own return as Stable-Baselines3's `Monitor` does.

    Attributes:
        is_drill: Whether the steps are a drill's, which are no part of the game.
    """

    def __init__(self, env: gym.Env[Any, Any], settings: Settings) -> None:
        super().__init__(env)
        self._gain_scale, self._end_reward = settings.gain_scale, settings.end_reward
        self._return, self._steps = 0.0, 0
        # A tuner learns nothing from an episode until it ends.
        self._max_steps = MAX_EPISODE_STEPS if settings.is_tuned else math.inf
        self.is_drill = False

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._return, self._steps = 0.0, 0
        return self.env.reset(**options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, earned, terminated, truncated, info = self.env.step(action)
        reward, info = float(earned), dict(info)
        info.pop("episode", None)  # Another wrapper's may count other rewards.
        if not self.is_drill:
            self._return += reward
            self._steps += 1
            truncated = truncated or self._steps >= self._max_steps
            if terminated or truncated:
                info["episode"] = {"r": self._return, "l": self._steps}
        if reward > 0:
            reward *= self._gain_scale
        if terminated:
            reward += self._end_reward
        return observation, reward, terminated, truncated, info


class _Copies(DummyVecEnv):
    """Leaves out the deep copy of each step's infos, which costs more than a simple game's step."""

    def step_wait(self) -> VecEnvStepReturn:
        infos = []
        for index, (env, action) in enumerate(zip(self.envs, self.actions, strict=True)):
            observation, self.buf_rews[index], terminated, truncated, info = env.step(action)
            self.buf_dones[index] = terminated or truncated
            info["TimeLimit.truncated"] = truncated and not terminated
            if terminated or truncated:
                info["terminal_observation"] = copy.deepcopy(observation)
                observation, self.reset_infos[index] = env.reset()
            self._save_obs(index, observation)
            infos.append(info)
        return self._obs_from_buf(), self.buf_rews.copy(), self.buf_dones.copy(), infos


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
        self.env.set_wrapper_attr("is_drill", bool(self._drill_steps_left))
        observation, reward, terminated, truncated, info = self.env.step(action)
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
