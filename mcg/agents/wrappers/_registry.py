"""The fixed list of wrappers that an agent can bring along. No file can name any other code."""

import ast
import importlib.util
import json
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line, missing_extra, suggestion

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
    **dict.fromkeys(_ZOO, "mcg.agents.wrappers._zoo"),
    "VecFrameStack": "mcg.agents.wrappers._frame_stack",
    "ActionMask": "mcg.agents.wrappers._action_mask",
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

WrapperLike = str | Mapping[str, Mapping[str, Any] | None]
"""A name, a call such as "VecFrameStack(n_stack=4)", or `{name: options}` as the zoo writes it."""


@dataclass(frozen=True)
class WrapperSpec:
    """One of the known wrappers, with its options in JSON's types."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.name == "NormalizeObservation":
            raise McgError(
                "NormalizeObservation cannot be added by name, as it needs the statistics of "
                "training; wrap the environment in it yourself, with those statistics"
            )
        if self.name not in _MODULES:
            raise McgError(
                f"unknown wrapper {self.name!r}{suggestion(str(self.name), list(_MODULES))}; "
                f"choose from {', '.join(sorted(_MODULES))}, or wrap the environment yourself"
            )

    @classmethod
    def parse(cls, wrapper: WrapperLike) -> "WrapperSpec":
        """Read a wrapper that a user states."""
        try:
            if isinstance(wrapper, Mapping):
                [(path, options)] = wrapper.items()
            else:
                path, options = _parse_call(wrapper)
            if not path.replace(".", "").isidentifier():
                raise ValueError("it has no name")
            options = as_json(dict(options or {}))
        except (SyntaxError, ValueError, TypeError, AttributeError) as error:
            example = "a name, or a call with keyword arguments such as VecFrameStack(n_stack=4)"
            raise McgError(f"a wrapper is {example}, not {wrapper!r}") from error
        return cls(_known_name(path), options)

    def around(self, env: gym.Env[Any, Any], **more: Any) -> gym.Env[Any, Any]:
        """Wrap an environment, or say why this wrapper does not suit it."""
        if self.name in _NEED_OPENCV and not importlib.util.find_spec("cv2"):
            raise missing_extra(self.name, "atari")
        options = self.options | more
        try:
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


def class_names(env: gym.Env[Any, Any]) -> list[str]:
    """Return the names of the wrappers that are around an environment already."""
    names = []
    while isinstance(env, gym.Wrapper):
        names.append(_known_name(type(env).__name__))
        env = env.env
    return names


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
    call = ast.parse(text.strip(), mode="eval").body
    if not isinstance(call, ast.Call):
        return text.strip(), {}
    if call.args:
        raise ValueError("options need their names")
    options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    return ast.unparse(call.func), options


def _known_name(path: str) -> str:
    name = path.rpartition(".")[2]
    return _ALIASES.get(name, name)
