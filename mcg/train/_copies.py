"""The copies of a game that a learner steps together.

Where there is a vector environment they are its copies: Gymnasium's own for the game, EnvPool's, or
the one that a user's function makes. Otherwise they are stepped in turn. All else, such as counting
returns, is done for the whole batch at once.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate
from gymnasium.wrappers.vector import DictInfoToList
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line, missing_extra
from mcg.agents.spaces import fits, layout_of
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION, without_mask, wrappers_of
from mcg.envs import GameSpec, snapshot
from mcg.train._drills import GAME_STEP, Drills
from mcg.train._environment import learner_view
from mcg.train._evaluation import MAX_EPISODE_STEPS, has_masks
from mcg.train._settings import Settings
from mcg.train._vectors import is_of_a_vector, vector_function

_Env = gym.Env[Any, Any]
# What `gym.make` adds to every game.
_USUAL_WRAPPERS = gym.wrappers.PassiveEnvChecker, gym.wrappers.OrderEnforcing


class Steps(NamedTuple):
    """One step of every copy. Each array has shape (copies,).

    Attributes:
        observations: A batch of what the next actions are chosen on.
        ended: Whether an episode terminated or was truncated.
        cut_short: The last observation of each episode that was only truncated, by its copy.
        is_real: False where a vector environment spent the step on a reset.
    """

    observations: Any
    rewards: Floats
    terminated: np.ndarray
    ended: np.ndarray
    cut_short: dict[int, Any]
    is_real: np.ndarray
    infos: Any


class Copies(VecEnv):
    """Copies of a game, with the observations, actions and rewards that a model learns from.

    Attributes:
        game_observations: The game's own space, as is `game_actions`.
        masks: The actions that are now allowed, shape (copies, logits), if the game has masks.
        finished: The copies whose games ended in the last step, with the games' own returns and
            their lengths. Each has shape (games,).
    """

    def __init__(self, game: GameSpec, settings: Settings) -> None:
        self._settings = settings
        first = game.make_env()
        self.game_observations, self.game_actions = first.observation_space, first.action_space
        self.has_masks = has_masks(first)
        vector = _vector_env(first, settings)
        self.is_vector = vector is not None
        if vector is None:
            others = [game.make_env() for _ in range(settings.environments - 1)]
            self._stepper: _InTurn | _Together = _InTurn([first, *others], settings)
        else:
            self._stepper = _Together(vector, first, settings)
        view = self._stepper.views[0]
        super().__init__(self._stepper.count, view.observation_space, view.action_space)
        # One copy of a vector environment cannot be stopped, and its episode would be waited for.
        self._may_hang = self.is_vector and not (first.spec and first.spec.max_episode_steps)
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        self.finished = np.zeros(0, int), self._returns[:0], self._lengths[:0]

    @property
    def masks(self) -> np.ndarray | None:
        return self._stepper.masks()

    def reset(self) -> Any:
        self._returns[:], self._lengths[:] = 0, 0
        observations = self._stepper.reset(self._seeds[0])
        self._reset_seeds()
        _check_finite("an observation", observations)
        return observations

    def advance(self, actions: np.ndarray) -> Steps:
        """Step every copy. Unlike `step`, this makes no dict for each."""
        steps, settings = self._stepper.step(actions), self._settings
        _check_finite("an observation", steps.observations)
        _check_finite("a reward", steps.rewards)
        in_game, terminated, ended = steps.is_real, steps.terminated, steps.ended
        if settings.drills:
            in_game = np.array([info[GAME_STEP] is not None for info in steps.infos])
            endings = np.array([info[GAME_STEP] or (False, False) for info in steps.infos])
            terminated, ended = endings[:, 0], endings[:, 0] | endings[:, 1]
        self._returns += steps.rewards * in_game
        self._lengths += in_game
        if self._may_hang and self._settings.is_tuned and self._lengths.max() > MAX_EPISODE_STEPS:
            raise McgError(
                f"an episode of the vector environment has not ended in {MAX_EPISODE_STEPS:,} "
                "steps; give the game a time limit"
            )
        [copies] = ended.nonzero()
        self.finished = copies, self._returns[copies], self._lengths[copies]
        self._returns[copies], self._lengths[copies] = 0, 0
        if settings.gain_scale == 1 and not settings.end_reward:
            return steps
        return steps._replace(rewards=settings.shaped(steps.rewards, terminated))

    def infos(self, steps: Steps) -> list[dict[str, Any]]:
        """Return the last step's infos as Stable-Baselines3 has them, with its `Monitor`'s."""
        infos = [
            {key: value for key, value in info.items() if key != "episode"}  # Another wrapper's.
            | {"TimeLimit.truncated": copy in steps.cut_short}
            for copy, info in enumerate(self._stepper.listed(steps.infos))
        ]
        for copy, total, length in zip(*self.finished, strict=True):
            infos[copy]["episode"] = {"r": float(total), "l": int(length)}
        return infos

    def stacked(self, observations: list[Any]) -> Any:
        """Return some observations as a batch."""
        return _stacked(self.observation_space, observations)

    def step_async(self, actions: np.ndarray) -> None:
        """A learner that knows no masks has an allowed action played for a masked one."""
        self._actions, masks = actions, self.masks
        if masks is not None:
            allowed = (masks * np.random.uniform(1, 2, masks.shape)).argmax(1)
            self._actions = np.where(masks[np.arange(len(masks)), actions], actions, allowed)

    def step_wait(self) -> VecEnvStepReturn:
        steps = self.advance(self._actions)
        return steps.observations, steps.rewards.astype(np.float32), steps.ended, self.infos(steps)

    def close(self) -> None:
        self._stepper.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [view.get_wrapper_attr(attr_name) for view in self._views(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for view in self._own_views(indices):
            view.set_wrapper_attr(attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        views = self._own_views(indices)
        return [view.get_wrapper_attr(method_name)(*args, **kwargs) for view in views]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [wrapper_class in map(type, wrappers_of(view)) for view in self._views(indices)]

    def _views(self, indices: Any) -> list[_Env]:
        return [self._stepper.views[index] for index in self._get_indices(indices)]

    def _own_views(self, indices: Any) -> list[_Env]:
        if self.is_vector:
            raise McgError(
                "a vector environment's copies cannot be reached one by one; give the game as a "
                "function that makes one copy"
            )
        return self._views(indices)


class _InTurn:
    """Steps ordinary environments, and resets each as soon as its episode ends."""

    def __init__(self, envs: list[_Env], settings: Settings) -> None:
        self._masked = [_Unmasked(env) for env in envs if has_masks(env)]
        self.views = [learner_view(env, settings) for env in self._masked or envs]
        if settings.is_tuned and not (envs[0].spec and envs[0].spec.max_episode_steps):
            # A tuner learns nothing from an episode until it ends.
            self.views = [gym.wrappers.TimeLimit(view, MAX_EPISODE_STEPS) for view in self.views]
        if settings.drills:
            self.views = [Drills(view, settings.drills) for view in self.views]
        self.count, self._space = len(envs), self.views[0].observation_space
        self._all = np.ones(self.count, bool)

    def reset(self, seed: int | None) -> Any:
        seeds = [None] * self.count if seed is None else range(seed, seed + self.count)
        seen = [view.reset(seed=each)[0] for view, each in zip(self.views, seeds, strict=True)]
        return _stacked(self._space, seen)

    def step(self, actions: np.ndarray) -> Steps:
        each = actions.tolist() if actions.ndim == 1 else actions.copy()
        outcomes = [view.step(action) for view, action in zip(self.views, each, strict=True)]
        seen, rewards, terminations, truncations, infos = map(list, zip(*outcomes, strict=True))
        terminated = np.array(terminations, bool)
        ended, cut_short = terminated | np.array(truncations, bool), {}
        for copy in ended.nonzero()[0].tolist():
            last = snapshot(seen[copy])
            infos[copy] = infos[copy] | {"terminal_observation": last}
            if not terminated[copy]:
                cut_short[copy] = last
            seen[copy] = self.views[copy].reset()[0]
        earned = np.fromiter(map(float, rewards), np.float64)
        observations = _stacked(self._space, seen)
        return Steps(observations, earned, terminated, ended, cut_short, self._all, infos)

    def masks(self) -> np.ndarray | None:
        return np.array([env.mask for env in self._masked], bool) if self._masked else None

    def listed(self, infos: Any) -> Any:
        return infos

    def close(self) -> None:
        for view in self.views:
            view.close()


class _Together:
    """Steps a vector environment. `first` is one copy of its game, which gives the model's view."""

    def __init__(self, vector: VectorEnv[Any, Any, Any], first: _Env, settings: Settings) -> None:
        self._vector, self._first, self.count = vector, first, vector.num_envs
        self._mode = AutoresetMode(vector.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        if self._mode is AutoresetMode.DISABLED:
            raise McgError("the vector environment must reset its own copies, by an autoreset mode")
        view = learner_view(first, settings)
        self.views, self._space = [view] * self.count, view.observation_space
        added = wrappers_of(view)[: len(wrappers_of(view)) - len(wrappers_of(first))]
        self._observe: Any = next((it.observation for it in added if hasattr(it, "observation")), 0)
        self._act: Any = next((it.action for it in added if hasattr(it, "action")), 0)
        self._batched = gym.vector.utils.batch_space(first.observation_space, self.count)
        self._is_real = np.ones(self.count, bool)

    def reset(self, seed: int | None) -> Any:
        self._is_real = np.ones(self.count, bool)
        with _quiet_envpool():
            return self._seen(self._vector.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> Steps:
        vector, is_real = self._vector, self._is_real
        if self._act:
            actions = _stacked(vector.single_action_space, list(map(self._act, actions)))
        raw, rewards, terminated, truncated, infos = vector.step(actions)
        observations, ended, cut_short = self._seen(raw), terminated | truncated, {}
        for copy in (truncated & ~terminated).nonzero()[0].tolist():
            if self._mode is AutoresetMode.SAME_STEP:
                last = infos["final_obs"][copy]
                cut_short[copy] = self._observe(last) if self._observe else last
            else:
                cut_short[copy] = _row(observations, copy)
        if self._mode is AutoresetMode.NEXT_STEP:
            self._is_real = ~ended
        earned = np.array(rewards, np.float64)
        return Steps(observations, earned, terminated.copy(), ended, cut_short, is_real, infos)

    def masks(self) -> None:
        return None

    def listed(self, infos: Any) -> Any:
        return DictInfoToList(self._vector)._convert_info_to_list(infos)  # noqa: SLF001

    def close(self) -> None:
        self._vector.close()
        self._first.close()

    def _seen(self, batch: Any) -> Any:
        if self._observe:
            return _stacked(self._space, list(map(self._observe, iterate(self._batched, batch))))
        if isinstance(self._space, gym.spaces.Dict):
            return {key: np.array(batch[key]) for key in self._space}
        return np.array(batch)  # The environment may write into its own again.


def _vector_env(env: _Env, settings: Settings) -> VectorEnv[Any, Any, Any] | None:
    """Make the vector environment of `env`'s game, if it has one that the learner can step."""
    can_step = _takes_vectors(settings)
    if settings.envpool:
        if not (can_step and _is_as_registered(env)):
            raise McgError("envpool is for soft-ppo on a registered game, with no wrappers")
        return _envpool(env, settings)
    if can_step and (function := vector_function(env)):
        return function()
    if can_step and has_own_vector(env):
        return gym.make_vec(env.spec, settings.environments, "vector_entry_point")  # type: ignore[arg-type]
    return None


def has_own_vector(env: _Env) -> bool:
    """Say whether Gymnasium has a vector environment for a game. It may not take any options."""
    spec = env.spec
    if not (spec and spec.vector_entry_point and _is_as_registered(env)):
        return False
    registered = gym.spec(spec.id)
    return (spec.kwargs, spec.entry_point) == (registered.kwargs, registered.entry_point)


def _is_as_registered(env: _Env) -> bool:
    is_known = env.spec is not None and env.spec.id in gym.registry and not is_of_a_vector(env)
    return is_known and _own_wrappers(env) == [gym.wrappers.TimeLimit]


def _own_wrappers(env: _Env) -> list[type]:
    return [type(it) for it in wrappers_of(env) if not isinstance(it, _USUAL_WRAPPERS)]


def _takes_vectors(settings: Settings) -> bool:
    """Stable-Baselines3's own learners would learn from the steps that are spent on resets."""
    return settings.algo == "soft-ppo" and not settings.drills


def _envpool(env: _Env, settings: Settings) -> VectorEnv[Any, Any, Any]:
    try:
        import envpool
    except ImportError as error:
        raise missing_extra("envpool", "envpool") from error
    assert env.spec is not None
    name, registered = env.spec.id, gym.spec(env.spec.id).kwargs
    if name not in envpool.list_all_envs():
        raise McgError(f"EnvPool has no copy of {name}")
    options = {key: it for key, it in env.spec.kwargs.items() if registered.get(key) != it}
    options |= {"max_episode_steps": env.spec.max_episode_steps, "seed": settings.seed % 2**30}
    try:
        with _quiet_envpool():
            pool: Any = envpool.make_gymnasium(
                name, num_envs=settings.environments, num_threads=1, **options
            )
            spaces = pool.single_observation_space, pool.single_action_space
    except (TypeError, ValueError, AssertionError) as error:
        raise McgError(f"EnvPool cannot make {name}: {first_line(error)}") from error
    if not all(map(fits, spaces, map(layout_of, (env.observation_space, env.action_space)))):
        raise McgError(f"EnvPool's {name} has other observations or actions than the game")
    return pool


@contextmanager
def _quiet_envpool() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "EnvPool seeds are fixed|.*precision lowered")
        yield


class _Unmasked(gym.ObservationWrapper[Any, Any, Any]):
    """Takes an `ActionMask`'s mask out of the observation, and keeps it in `mask`."""

    def __init__(self, env: _Env) -> None:
        super().__init__(env)
        self.observation_space = without_mask(env.observation_space)

    def observation(self, observation: Any) -> Any:
        self.mask = observation[ACTION_MASK]
        return observation[OBSERVATION]


def _row(batch: Any, copy: int) -> Any:
    return {key: it[copy] for key, it in batch.items()} if isinstance(batch, dict) else batch[copy]


def _stacked(space: gym.Space[Any], values: list[Any]) -> Any:
    if space.shape is None:
        batch: Any = create_empty_array(space, len(values))
        return concatenate(space, values, batch)
    return np.array(values, space.dtype).reshape(len(values), *space.shape)


def _check_finite(what: str, batch: Any) -> None:
    for values in batch.values() if isinstance(batch, dict) else [batch]:
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise McgError(f"the game gave {what} that holds NaN or infinity")
