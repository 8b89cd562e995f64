"""The game as it is trained on: checked for faults, and inside its wrappers, limit and noise."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line
from mcg.agents.spaces import DISCRETE_SPACES, flatten, layout_of
from mcg.agents.wrappers import (
    ACTION_MASK,
    ActionMask,
    TrainingEnv,
    WrapperLike,
    WrapperSpec,
    class_names,
    flat_mask,
    mask_of,
    own_options,
    random_action,
    wrappers_of,
)
from mcg.envs import ActuatorNoise, GameSpec
from mcg.train._evaluation import MAX_EPISODE_STEPS, random_steps
from mcg.train._fingerprint import PROBE_STEPS, random_digests
from mcg.train._vectors import OneCopy, running_statistics

_Env = gym.Env[Any, Any]

_ENDLESS_LIMIT = 1000  # The steps of an episode, in a game that has no end.
# These have a `step` of their own, and pass the game's rewards and its episodes on.
_KEEP_REWARDS = (
    *("ActionMask", "ActuatorNoise", "FrameStackObservation", "HistoryWrapper", "HumanRendering"),
    *("Monitor", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "TimeAwareObservation", "TimeLimit"),
)


@dataclass(frozen=True, kw_only=True)
class TrainingGame(GameSpec):
    """A user's `base` game, with all that a run adds to it.

    Attributes:
        wrappers: Those that the user named, from the innermost out.
        limit: The time limit that was added, if the game has no end.
        noise: The chance that the executed action is a uniform one.
        has_own_noise: Whether the base game has an `ActuatorNoise`, of which no receiver knows.
        is_masked: Whether the game's action masks are put into its observations.
        kept: What an agent takes along of the base game and the wrappers.
        threshold: The return at which it counts as solved, if that is known.
    """

    base: GameSpec
    wrappers: tuple[WrapperSpec, ...] = ()
    limit: int | None = None
    noise: float = 0.0
    has_own_noise: bool = False
    is_masked: bool = False
    kept: TrainingEnv = TrainingEnv()  # noqa: RUF009 (it is frozen)
    threshold: float | None = None

    @property
    def function(self) -> Any:
        """The user's function that makes the base game, if there is one."""
        function = getattr(self.base, "function", None)
        return function.given if isinstance(function, OneCopy) else function

    def make_env(self, render_mode: str | None = None) -> _Env:
        """Make one copy."""
        env = self.base.make_env(render_mode)
        if self.limit:
            env = gym.wrappers.TimeLimit(env, self.limit)
        for wrapper in self.wrappers:
            env = wrapper.around(env)
        if self.noise:
            env = ActuatorNoise(env, self.noise)
        return ActionMask(env) if self.is_masked else env


def training_game(base: GameSpec, wrappers: WrapperLike | Sequence[WrapperLike]) -> TrainingGame:
    """Check a game, and refuse in one line what no agent could be trained on or played in."""
    listed: Any = wrappers if isinstance(wrappers, list | tuple) else [wrappers]
    stated = [WrapperSpec.parse(wrapper) for wrapper in listed]
    named = tuple(wrapper for wrapper in stated if wrapper.name != "ActionMask")
    if any(wrapper.class_name == "ActuatorNoise" for wrapper in named):
        raise McgError("no receiver would allow for ActuatorNoise as a wrapper; give --noise")
    shared = {field.name: getattr(base, field.name) for field in fields(GameSpec)}
    game = TrainingGame(**shared, base=base, wrappers=named)
    with base.make_env() as env:
        _check_interface(env, base.name)
        game = replace(game, has_own_noise="ActuatorNoise" in class_names(env))
        kept = TrainingEnv.of(env) if game.function else TrainingEnv(id=base.environment)
    kept = kept.with_options(base.options)
    with game.make_env() as env:
        _check_spaces(env)
        _check_statistics(env)
        gives_masks = _mask(env, *env.reset(seed=0)) is not None or len(named) < len(stated)
        game = replace(game, is_masked=gives_masks and not isinstance(env, ActionMask))
    with game.make_env() as env, game.make_env() as other:
        _check_play(env, base.name)
        _check_alike(env, other, base.name)
        if _is_endless(env):
            warnings.warn(
                f"{base.name} has no time limit, and random play never ends an episode, so a "
                f"return is that of {_ENDLESS_LIMIT:,} steps; set max_episode_steps to change that",
                stacklevel=3,
            )
            game = replace(game, limit=_ENDLESS_LIMIT)
            kept = kept.with_options({"max_episode_steps": _ENDLESS_LIMIT} if kept.id else {})
        threshold = None if game.limit else _threshold(env)
    return replace(game, kept=replace(kept, wrappers=(*kept.wrappers, *named)), threshold=threshold)


def _check_interface(env: _Env, name: str) -> None:
    """Name a `reset` or a `step` that is the old Gym's. A wrapper may adapt it, or trip over it."""
    try:
        fault = _old_interface(env)
    except (ValueError, TypeError, AssertionError, gym.error.Error):
        if not (fault := _old_interface(env.unwrapped)):
            raise
    if fault:
        raise McgError(f"{name}'s {fault}, as in Gymnasium and not as in the old Gym")


def _old_interface(env: _Env) -> str | None:
    try:
        first: Any = env.reset(seed=0)
    except TypeError as error:
        if "keyword argument" not in str(error):
            raise
        return "reset must take seed= and options="
    if not (isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict)):
        return "reset must return (observation, info)"
    mask = _mask(env, *first)
    masked = None if mask is None else {ACTION_MASK: flat_mask(mask)}
    if len(env.step(random_action(copy.deepcopy(env.action_space), masked))) != 5:
        return "step must return (observation, reward, terminated, truncated, info)"
    return None


def _mask(env: _Env, observation: Any, info: dict[str, Any]) -> Any:
    return (
        mask_of(env, observation, info) if isinstance(env.action_space, DISCRETE_SPACES) else None
    )


def _check_spaces(env: _Env) -> None:
    actions = env.action_space
    if isinstance(actions, gym.spaces.Box) and actions.dtype and actions.dtype.kind != "f":
        raise McgError(f"the game's actions are a Box of {actions.dtype}; make them MultiDiscrete")
    space = env.observation_space
    for key, part in space.items() if isinstance(space, gym.spaces.Dict) else [(None, space)]:
        try:
            layout_of(part)
        except McgError as error:
            if key is None:
                raise
            others = [each for each in space if each != key]  # type: ignore[attr-defined]
            raise McgError(
                f"the observation's {key!r} cannot be learnt from: {error}; drop it with "
                f'--wrapper "FilterObservation(filter_keys={others})"'
            ) from error


def _check_statistics(env: _Env) -> None:
    for name in sorted({"NormalizeObservation", "NormalizeReward"} & {*class_names(env)}):
        raise running_statistics(name)


def _check_play(env: _Env, name: str) -> None:
    layout = layout_of(env.observation_space)
    for step in islice(random_steps(env, 0), PROBE_STEPS):
        for observation in (step.observation, step.next_observation):
            try:
                numbers = flatten(layout, observation)
            except McgError as error:
                cause = f"{name} gave an observation that is outside its observation_space"
                raise McgError(f"{cause}: {first_line(error.__cause__ or error)}") from error
            if not np.isfinite(numbers).all():
                raise McgError(f"{name} gave an observation that holds NaN or infinity")


def _check_alike(env: _Env, other: _Env, name: str) -> None:
    """Refuse a game that is drawn anew for each copy, as an agent would know only one of them."""
    ours, theirs = own_options(env), own_options(other)
    differ = [key for key, it in ours.items() if _is_plain(it) and _differ(it, theirs.get(key))]
    part = f"option {differ[0]}" if differ else None
    if not part and _differ(*(getattr(it.unwrapped, "P", None) for it in (env, other))):
        part = "map or transition table"
    if not part:
        first, again, second = (list(random_digests(it, 0)) for it in (env, env, other))
        part = "play from one seed" if first == again != second else None
    if part:
        raise McgError(
            f"two copies of {name} differ in their {part}, so an agent could not keep its game; "
            "fix what is drawn at random when the game is made, or draw it in reset"
        )


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | list | tuple | dict | np.ndarray)


def _differ(first: Any, second: Any) -> bool:
    return _is_plain(first) and " at 0x" not in repr(first) and repr(first) != repr(second)


def _is_endless(env: _Env) -> bool:
    if "TimeLimit" in class_names(env):
        return False
    return not any(step.episode_end for step in islice(random_steps(env, 0), MAX_EPISODE_STEPS))


def _threshold(env: _Env) -> float | None:
    """Return the game's `reward_threshold`, if its rewards are surely the registered ones."""
    spec = env.unwrapped.spec
    if not spec or spec.reward_threshold is None or own_options(env):
        return None
    passing_on = gym.Wrapper.step, gym.ObservationWrapper.step, gym.ActionWrapper.step
    registered = [wrapper.name for wrapper in gym.registry.get(spec.id, spec).additional_wrappers]
    # Those inside the ones that `gym.make` adds are the game's own.
    names = class_names(env)
    added = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")
    last = max((place for place, name in enumerate(names) if name in added), default=len(names))
    for wrapper, name in zip(wrappers_of(env)[:last], names, strict=False):
        if type(wrapper).step not in passing_on and name not in (*_KEEP_REWARDS, *registered):
            return None
    return float(spec.reward_threshold)
