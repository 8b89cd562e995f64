"""The environment that an agent was trained in: its wrappers and its options.

A `WrapperSpec` is one of a fixed list of wrappers, or else a class that `_own_code` may find. A
`TrainingEnv` holds an agent's, and puts them around a game.

A bare zip file records only the policy's observation space. The usual reasons why that is larger
than the game's are a time feature and a frame stack, so `likely_wrappers` tries each combination.
Several can give the same shape, and then `same_bounds` helps to tell them apart.
"""

import ast
import importlib.util
import inspect
import json
import pkgutil
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line, missing_extra, suggestion
from mcg.agents.spaces import Layout, fits, flat_size, layout_of
from mcg.agents.wrappers._builtin import boxes_of
from mcg.agents.wrappers._own_code import named_by_file, named_by_user

_GYMNASIUM = (
    *("AtariPreprocessing", "DelayObservation", "FilterObservation", "FlattenObservation"),
    *("FrameStackObservation", "GrayscaleObservation", "MaxAndSkipObservation", "RescaleAction"),
    *("RescaleObservation", "ReshapeObservation", "ResizeObservation", "TimeAwareObservation"),
)
_ATARI = (
    *("AtariWrapper", "ClipRewardEnv", "EpisodicLifeEnv", "FireResetEnv", "MaxAndSkipEnv"),
    *("NoopResetEnv", "StickyActionEnv", "WarpFrame"),
)
_ZOO = (
    *("ActionSmoothingWrapper", "FrameSkip", "HistoryWrapper", "MaskVelocityWrapper"),
    "TimeFeatureWrapper",
)
# The module that defines each wrapper.
_MODULES = {
    **dict.fromkeys(_GYMNASIUM, "gymnasium.wrappers"),
    **dict.fromkeys(_ATARI, "stable_baselines3.common.atari_wrappers"),
    **dict.fromkeys((*_ZOO, "VecFrameStack", "ActionMask"), "mcg.agents.wrappers._builtin"),
}
# Older and variant names, and the wrapper that does the same.
_ALIASES = {
    "GrayScaleObservation": "GrayscaleObservation",
    "HistoryWrapperObsDict": "HistoryWrapper",
    "YAMLCompatResizeObservation": "ResizeObservation",
}
# These resize images.
_NEED_OPENCV = ("AtariPreprocessing", "AtariWrapper", "ResizeObservation", "WarpFrame")
# These record, check, or change only rewards or training. A policy plays alike without them.
_NEUTRAL = (
    *("ActionMasker", "ActionNoiseWrapper", "Autoreset", "ClipAction", "ClipReward"),
    *("DelayedRewardWrapper", "HumanRendering", "Monitor", "NormalizeReward", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("TimeLimit", "TransformReward", "VecCheckNan", "VecMonitor", "VecNormalize"),
    *("VecTransposeImage", "VecVideoRecorder"),
)
# A class of another package may share a name with one of these and do something else.
_LIBRARIES = (
    *("gym.", "gymnasium.", "mcg.", "rl_zoo3.", "sb3_contrib.", "stable_baselines3."),
    "utils.wrappers.",  # The zoo's, before it was a package.
)
# Where the wrappers that do not record their arguments keep them.
_ATTRIBUTES = {
    "ActionSmoothingWrapper": {"smoothing_coef": "smoothing_coef"},
    "FrameSkip": {"skip": "_skip"},
    "HistoryWrapper": {"horizon": "horizon"},
    "MaxAndSkipEnv": {"skip": "_skip"},
    "NoopResetEnv": {"noop_max": "noop_max"},
    "StickyActionEnv": {"action_repeat_probability": "action_repeat_probability"},
    "TimeFeatureWrapper": {"max_steps": "_max_steps", "test_mode": "_test_mode"},
    "WarpFrame": {"width": "width", "height": "height"},
}
_MAX_JSON_CHARACTERS = 2**16  # YAML's aliases can make a small file's options vast.

WrapperLike = str | type | Mapping[str, Mapping[str, Any] | None]
"""A name, a call such as "VecFrameStack(n_stack=4)", `{name: options}` as the zoo writes it, or a
class. A name is a known wrapper's, or `module:NAME`."""


@dataclass(frozen=True)
class WrapperSpec:
    """A known wrapper or a `module:NAME`, with its options in JSON's types.

    `kind` is the class of the latter, once the user has named it.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    kind: type | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.class_name == "NormalizeObservation":
            raise McgError(
                "NormalizeObservation cannot be added by name, as it needs the statistics of "
                "training; wrap the environment in it yourself, with those statistics"
            )
        if self.name not in _MODULES and ":" not in self.name:
            raise McgError(
                f"unknown wrapper {self.name!r}{suggestion(str(self.name), list(_MODULES))}; "
                f"choose from {', '.join(sorted(_MODULES))}, or name a class as module:NAME"
            )

    @property
    def class_name(self) -> str:
        """The name by which it is recognised around an environment."""
        return _known_name(str(self.name).rpartition(":")[2])

    @classmethod
    def parse(cls, wrapper: WrapperLike) -> "WrapperSpec":
        """Read a wrapper that a user states."""
        if isinstance(wrapper, type) and issubclass(wrapper, gym.Wrapper):
            return cls._of_class(wrapper, {})
        try:
            if isinstance(wrapper, Mapping):
                [(path, options)] = wrapper.items()
            else:
                path, options = _parse_call(str(wrapper))
            if not path.replace(".", "").replace(":", "", 1).isidentifier():
                raise ValueError("it has no name")
            options = as_json(dict(options or {}))
        except (SyntaxError, ValueError, TypeError, AttributeError) as error:
            example = "a name, or a call with keyword arguments such as VecFrameStack(n_stack=4)"
            raise McgError(f"a wrapper is {example}, not {wrapper!r}") from error
        if ":" not in path:
            return cls(_known_name(path), options)
        return cls._of_class(named_by_user(path), options, path)

    @classmethod
    def _of_class(cls, kind: type, options: dict[str, Any], path: str = "") -> "WrapperSpec":
        if kind.__module__.startswith(_LIBRARIES) and kind.__name__ in _MODULES:
            return cls(kind.__name__, options)
        is_own_name = path.endswith(f":{kind.__name__}")
        return cls(path if is_own_name else f"{kind.__module__}:{kind.__qualname__}", options, kind)

    def found(self, env: gym.Env[Any, Any]) -> "WrapperSpec":
        """Return the same with its class, or refuse code that the user has not named."""
        if self.kind or ":" not in self.name:
            return self
        return replace(self, kind=named_by_file(self.name, env))

    def around(self, env: gym.Env[Any, Any], **more: Any) -> gym.Env[Any, Any]:
        """Wrap an environment, or say why this wrapper does not suit it."""
        if self.name in _NEED_OPENCV and not importlib.util.find_spec("cv2"):
            raise missing_extra(self.name, "atari")
        options, kind = self.options | more, self.found(env).kind
        try:
            if kind:
                return kind(env, **options)
            if self.name.startswith("Rescale"):
                box: Any = env.action_space if "Action" in self.name else env.observation_space
                options = {
                    key: np.full(box.shape, bound, box.dtype) for key, bound in options.items()
                }
            elif options.get("shape") is not None:
                shape = options["shape"]  # One number stands for a square.
                options["shape"] = tuple(np.broadcast_to(shape, np.shape(shape) or 2).tolist())
            return pkgutil.resolve_name(f"{_MODULES[self.name]}:{self.name}")(env, **options)
        except (TypeError, ValueError, AssertionError, AttributeError, KeyError) as error:
            raise McgError(f"cannot apply the wrapper {self}: {first_line(error)}") from error

    def __str__(self) -> str:
        options = ", ".join(f"{key}={value!r}" for key, value in self.options.items())
        return f"{self.name}({options})" if options else self.name


def read_wrapper(
    path: str, options: Any, attribute: Callable[[str], Any] | None = None
) -> WrapperSpec | str | None:
    """Return a wrapper of a training run, its path if it is unknown, or None if it does nothing.

    `path` is the class's, with its module. A live wrapper has its `attribute`s, and may lack
    `options`. A live `AtariWrapper` does nothing itself, as each of its parts is a wrapper too.
    """
    name = _known_name(path)
    if not path.startswith(_LIBRARIES) or name not in (*_MODULES, *_NEUTRAL):
        return path
    if name in _NEUTRAL or (attribute and name == "AtariWrapper"):
        return None
    if attribute and options is None:
        options = {key: attribute(kept) for key, kept in _ATTRIBUTES.get(name, {}).items()}
    try:
        return WrapperSpec(name, as_json(dict(options or {})))
    except (TypeError, ValueError):
        return path


def wrappers_of(env: gym.Env[Any, Any]) -> list[gym.Wrapper[Any, Any, Any, Any]]:
    """Return the wrappers that are around an environment, from the outermost."""
    return [env, *wrappers_of(env.env)] if isinstance(env, gym.Wrapper) else []


def class_names(env: gym.Env[Any, Any]) -> list[str]:
    """Return the names of the wrappers that are around an environment already."""
    return [_known_name(type(wrapper).__name__) for wrapper in wrappers_of(env)]


def own_options(env: gym.Env[Any, Any]) -> dict[str, Any]:
    """Return the options of `gym.make` in which a game differs from its registration."""
    spec = env.unwrapped.spec
    if spec is None:
        return {}
    registered = gym.registry.get(spec.id, spec)
    limits = [it for it in wrappers_of(env) if isinstance(it, gym.wrappers.TimeLimit)]
    limit = min((it._max_episode_steps for it in limits), default=-1)  # noqa: SLF001 (no getter)
    usual = registered.kwargs | {"max_episode_steps": registered.max_episode_steps or -1}
    given = spec.kwargs | {"max_episode_steps": limit}
    return {
        key: value
        for key, value in given.items()
        if key != "render_mode" and (key not in usual or _text(usual[key]) != _text(value))
    }


def _text(value: Any) -> str:
    """`gym.make` copies a registration's options, so they are compared without addresses."""
    return re.sub(r" at 0x\w+", "", repr(value))


def as_json(value: Any) -> Any:
    """Return a value in JSON's types, or raise `TypeError` or `ValueError`."""

    def as_list(array: Any) -> Any:
        if not isinstance(array, np.ndarray | np.generic):
            raise TypeError(f"{array!r} is not plain data")
        return array.tolist()

    text = ""
    for piece in json.JSONEncoder(default=as_list).iterencode(value):
        text += piece
        if len(text) > _MAX_JSON_CHARACTERS:
            raise ValueError("it is too large")
    return json.loads(text)


def _parse_call(text: str) -> tuple[str, dict[str, Any]]:
    """Split a name, or a call with literal keyword arguments. Nothing in it is run."""
    name, bracket, rest = text.partition("(")
    call = ast.parse(f"wrapper{bracket}{rest}".strip(), mode="eval").body
    if not bracket:
        return name.strip(), {}
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise ValueError("it is no call")
    if call.args:
        raise ValueError("options need their names")
    options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    return name.strip(), options


def _known_name(path: str) -> str:
    name = path.rpartition(".")[2]
    return _ALIASES.get(name, name)


_MASK = WrapperSpec("ActionMask")  # It always goes outermost, so it is kept apart from the others.


@dataclass(frozen=True)
class TrainingEnv:
    """An agent's wrappers go around the game, and a trajectory holds what they give.

    Attributes:
        wrappers: From the innermost out.
        id: The Gymnasium id, if it is known.
        options: What that was made with, as for `gym.make`.
        is_masked: Whether `ActionMask` goes around all the others.
        required: The wrappers and options that it needs and cannot keep, as they are not plain
            data. A user's own environment must have them.
    """

    wrappers: tuple[WrapperSpec, ...] = ()
    id: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    is_masked: bool = False
    required: tuple[str, ...] = ()

    @classmethod
    def of(cls, env: gym.Env[Any, Any]) -> "TrainingEnv":
        """Read what a user's function has made of a game."""
        wrappers, required = [], []
        for wrapper in reversed(wrappers_of(env)):
            kind, options = type(wrapper), vars(wrapper).get("_saved_kwargs")
            path = f"{kind.__module__}.{kind.__name__}"
            read = read_wrapper(path, options, partial(getattr, wrapper))
            # Noise belongs to the channel, and no policy sees the rewards.
            if kind.__name__ == "ActuatorNoise" or isinstance(wrapper, gym.RewardWrapper):
                continue
            if isinstance(read, str):
                takes_none = len(inspect.signature(kind).parameters) == 1
                try:
                    read = WrapperSpec._of_class(kind, {} if takes_none else {**as_json(options)})  # noqa: SLF001
                except (TypeError, ValueError):
                    required.append(kind.__name__)
            if isinstance(read, WrapperSpec):
                wrappers.append(read)
        spec = env.unwrapped.spec
        found = cls(id=spec.id if spec else None, required=tuple(required))
        return found.with_user_wrappers(wrappers).with_options(own_options(env))

    def with_options(self, options: dict[str, Any]) -> "TrainingEnv":
        """Return the same with more options. Those that are not plain data become `required`."""
        kept, required = dict(self.options), list(self.required)
        for key, value in options.items():
            try:
                kept[key] = as_json(value)
            except (TypeError, ValueError):
                required.append(key)
        return replace(self, options=kept, required=tuple(required))

    @classmethod
    def from_json(cls, table: dict[str, Any]) -> "TrainingEnv":
        """Undo `to_json`."""
        listed = table.get("wrappers", ())
        wrappers = tuple(WrapperSpec(name, dict(options)) for name, options in listed)
        environment = table.get("id") and str(table["id"])
        options, required = dict(table.get("options", {})), map(str, table.get("required", ()))
        return cls(wrappers, environment, options, bool(table.get("masked")), tuple(required))

    def to_json(self) -> dict[str, Any]:
        """Describe whatever changes the game. The id matters only to the options."""
        table = {
            "wrappers": [[wrapper.name, wrapper.options] for wrapper in self.wrappers],
            "id": self.id if self.options else None,
            "options": self.options,
            "masked": self.is_masked,
            "required": list(self.required),
        }
        return {key: value for key, value in table.items() if value}

    def with_user_wrappers(self, wrappers: list[WrapperSpec]) -> "TrainingEnv":
        """Return the same with a user's own wrappers, which may include `ActionMask`."""
        others = tuple(wrapper for wrapper in wrappers if wrapper != _MASK)
        return replace(self, wrappers=others, is_masked=self.is_masked or _MASK in wrappers)

    def with_per_frame_normalisation(self, per_frame: bool) -> "TrainingEnv":
        """Tell the frame stack, if `per_frame`, that its frames are normalised one by one."""
        wrappers = (
            WrapperSpec(wrapper.name, wrapper.options | {"marks_zeros": True})
            if per_frame and wrapper.name == "VecFrameStack"
            else wrapper
            for wrapper in self.wrappers
        )
        return replace(self, wrappers=tuple(wrappers))

    def has(self, *names: str) -> bool:
        """Say whether any of these is among the wrappers."""
        return any(wrapper.name in names for wrapper in self.wrappers)

    def options_for(self, environment: str) -> dict[str, Any]:
        """Return the options for a Gymnasium id. Another game's are of no use to it."""
        return self.options if not self.is_other_game(environment) else {}

    def is_other_game(self, environment: str) -> bool:
        """Say whether an id is known to be another game's, and not merely another version's."""
        return bool(self.id) and _game_name(str(self.id)) != _game_name(environment)

    def wrap(self, env: gym.Env[Any, Any], layout: Layout | None = None) -> gym.Env[Any, Any]:
        """Add the wrappers that `env` lacks. `layout` is that of the network's observations."""
        present = Counter(class_names(env))
        for name in self.required:
            if name not in present and name not in getattr(env.unwrapped.spec, "kwargs", ()):
                raise McgError(
                    f"the agent was trained with {name}, which it could not keep; give the game "
                    "as an environment or a function that has it"
                )
        if self.is_masked and present[_MASK.name]:
            return env
        missing = []
        for wrapper in self.wrappers:
            if present[wrapper.class_name]:
                present[wrapper.class_name] -= 1
            else:
                missing.append(wrapper.found(env))
        # If the observations fit already, wrappers of the user's own have given them their shape.
        fits_already = bool(missing and layout and fits(env.observation_space, layout))
        for wrapper in missing:
            more = {"layout": layout} if wrapper.name == "VecFrameStack" else {}
            if not fits_already:
                env = wrapper.around(env, **more)
                continue
            with suppress(McgError):  # Add only those that leave the shape as it is.
                wrapped = wrapper.around(env, **more)
                if fits(wrapped.observation_space, layout or {}):
                    env = wrapped
        return _MASK.around(env) if self.is_masked else env


def _game_name(environment: str) -> str:
    """Return a Gymnasium id without its module and its version."""
    name = environment.rpartition(":")[2]
    return name.rpartition("-v")[0] or name


# The wrappers that may have added the time to an observation, starting with none.
_TIME_FEATURES = (
    (),
    (WrapperSpec("TimeFeatureWrapper"),),
    (WrapperSpec("TimeAwareObservation"),),
)


def likely_wrappers(env: gym.Env[Any, Any], layout: Layout) -> Iterator[TrainingEnv]:
    """Yield the time features and frame stacks that would give `env`'s observations a `layout`."""
    for time_feature in _TIME_FEATURES:
        with suppress(McgError):
            frame = layout_of(TrainingEnv(time_feature).wrap(env).observation_space)
            count = flat_size(layout) // max(flat_size(frame), 1)
            gymnasium_stack = WrapperSpec("FrameStackObservation", {"stack_size": count})
            stacks = [
                (WrapperSpec("VecFrameStack", {"n_stack": count}),),
                (gymnasium_stack,),
                (gymnasium_stack, WrapperSpec("FlattenObservation")),
            ]
            for stack in stacks if count > 1 else [()]:
                with suppress(McgError):
                    candidate = TrainingEnv((*time_feature, *stack))
                    if fits(candidate.wrap(env, layout).observation_space, layout):
                        yield candidate


def same_bounds(ours: gym.Space[Any], theirs: gym.Space[Any], repeats: int = 1) -> bool:
    """Say whether two spaces of arrays have the same bounds. Spaces of other kinds always do.

    `repeats` is the depth of a `VecFrameStack` in `ours`. Stable-Baselines3's repeats each bound so
    often in a row, though its frames follow one another, and that tells it from Gymnasium's.
    """
    try:
        pairs = [(box, boxes_of(theirs)[key]) for key, box in boxes_of(ours).items()]
    except (ValueError, KeyError):
        return True
    return all(_same(own, other, repeats) for own, other in pairs)


def _bounds(box: gym.spaces.Box) -> np.ndarray:
    """Return the lower and the upper bounds, as shape (2, size)."""
    largest = float(np.finfo(np.float32).max)  # Older environments wrote it for infinity.
    return np.array([box.low.ravel(), box.high.ravel()], np.float64).clip(-largest, largest)


def _same(ours: gym.spaces.Box, theirs: gym.spaces.Box, repeats: int) -> bool:
    own, other = _bounds(ours), _bounds(theirs)
    if len(ours.shape) == 1:
        own = own[:, : own.shape[1] // repeats].repeat(repeats, axis=1)
    else:  # An image may have been transposed.
        own, other = np.sort(own), np.sort(other)
    return own.shape == other.shape and np.allclose(own, other)
