"""A game that is given as a function, which may make a vector environment.

One copy stands for the game wherever it is checked, measured or described. That is the vector's own
first environment if it has separate ones, so that their options, wrappers and masks all count.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from mcg._utils.errors import McgError
from mcg.agents.wrappers import ACTION_MASK, wrappers_of
from mcg.envs import GameSpec, snapshot

_Env = gym.Env[Any, Any]
_Vector = VectorEnv[Any, Any, Any]

_MAKER = "_mcg_vector_function"  # The attribute in which a copy holds its vector's function.
_OF_THE_VECTOR = ("num_envs", "vectorization_mode", "vector_kwargs", "wrappers")
# These record, or change only the type of the arrays.
_NEUTRAL = ("RecordEpisodeStatistics", "JaxToNumpy", "ArrayConversion")


class OneCopy:
    """Calls the `given` function, and takes one copy of any vector environment that it makes."""

    def __init__(self, given: Callable[[], Any]) -> None:
        self.given = given

    def __call__(self) -> Any:
        made = self.given()
        if not isinstance(made, VectorEnv):
            return made
        if made.unwrapped.closed:
            raise McgError("the game's function must make a new vector environment at each call")
        try:
            env = _copy_of(made)
        except McgError:
            made.close()
            raise
        setattr(env, _MAKER, self.given)
        return env


def with_vector_functions(game: GameSpec) -> GameSpec:
    """Let a game's function make a vector environment."""
    function = getattr(game, "function", None)
    return game if function is None else replace(game, function=OneCopy(function))  # type: ignore[call-arg]


def vector_function(env: _Env) -> Callable[[], _Vector] | None:
    """Return the function whose vector `env` is a copy of, unless a run has wrapped the copy."""
    return vars(env).get(_MAKER)


def is_of_a_vector(env: _Env) -> bool:
    """Say whether a game was given as a vector environment."""
    return any(map(vector_function, [*wrappers_of(env), env.unwrapped]))


def _copy_of(vector: _Vector) -> _Env:
    inner, has_own_rewards = vector, False
    is_separate = isinstance(vector.unwrapped, SyncVectorEnv | AsyncVectorEnv)
    while isinstance(inner, VectorWrapper):
        name = type(inner).__name__
        if name in ("NormalizeObservation", "NormalizeReward"):
            raise running_statistics(name)
        if isinstance(inner, gym.vector.VectorRewardWrapper) and not is_separate:
            has_own_rewards = True
        elif name not in _NEUTRAL:
            raise McgError(
                f"an agent cannot keep the vector wrapper {name}; wrap each copy of the game in "
                "its place"
            )
        inner = inner.env
    if isinstance(inner, SyncVectorEnv):
        first, inner.envs = inner.envs[0], inner.envs[1:]  # The first is not to be closed.
        vector.close()
        return first
    if isinstance(inner, AsyncVectorEnv):
        vector.close()
        return inner.env_fns[0]()
    env = _FirstCopy(vector)
    if not isinstance(spec := vector.spec, EnvSpec):
        return env
    options = {key: value for key, value in spec.kwargs.items() if key not in _OF_THE_VECTOR}
    limit = options.pop("max_episode_steps", spec.max_episode_steps)
    threshold = None if has_own_rewards else spec.reward_threshold
    env.spec = replace(spec, kwargs=options, max_episode_steps=None, reward_threshold=threshold)
    # The vector keeps its own time. This is where all else looks for a game's limit.
    return gym.wrappers.TimeLimit(env, limit) if limit and limit > 0 else env


def running_statistics(wrapper: str) -> McgError:
    """Return the refusal of a wrapper that normalises."""
    return McgError(
        f"an agent cannot keep the running statistics of {wrapper}; leave it out, as training "
        "normalises observations and values itself"
    )


class _FirstCopy(gym.Env[Any, Any]):
    """A vector environment with no separate copies, as one game. All copies take its actions."""

    def __init__(self, vector: _Vector) -> None:
        self._vector = vector
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self._vector.reset(seed=seed, options=options)
        keys = {*infos, *(observations if isinstance(observations, dict) else ())}
        if keys & {ACTION_MASK, "action_masks"} or hasattr(self._vector.unwrapped, "action_masks"):
            raise McgError(
                "the action masks of a vector environment are obeyed only if it has separate "
                "copies; give the game as a function that makes one copy"
            )
        return self._first(observations), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        space, count = self.action_space, self._vector.num_envs
        batch: Any = create_empty_array(space, count)
        actions = concatenate(space, [action] * count, batch)
        observations, rewards, terminated, truncated, _ = self._vector.step(actions)
        ending = bool(terminated[0]), bool(truncated[0])
        return self._first(observations), float(rewards[0]), *ending, {}

    def close(self) -> None:
        self._vector.close()

    def _first(self, batch: Any) -> Any:
        return snapshot(next(iter(iterate(self._vector.observation_space, batch))))
