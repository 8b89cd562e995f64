"""A run's settings: the algorithm's defaults, the game's `[train]` table, then the caller's."""

import importlib.util
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, first_line, missing_extra, suggestion
from mcg.agents import DISCRETE_SPACES, DiscreteActions

ALGORITHMS = ("soft-ppo", "soft-q", "sac", "ppo", "value-iteration")

ENTROPY_KEYS = ("temperature", "target_entropy", "min_return")
"""The ways to say how much entropy to keep. Each replaces the others."""

PLACES = ("device", "tensorboard_log")
"""The settings that say only where a run happens, and so may change when it resumes."""

MAX_JOINT_ACTIONS = 1024
"""The most combinations of a discrete action that can each be given a value."""


@dataclass(frozen=True)
class Settings:
    """What decides a training run, apart from the game. `docs/training.md` explains each key."""

    algo: str
    steps: int | None = None  # None trains until there is no more gain.
    seed: int = 0
    temperature: float | None = None
    target_entropy: float | None = None
    min_return: float | None = None
    noise: float = 0.0
    states_only: bool = False
    learning_rate: float | Callable[[float], float] = 2e-3
    gamma: float = 0.99
    network: str = "mlp"
    hidden: list[int] = field(default_factory=lambda: [96, 96])
    environments: int = 16
    envpool: bool = False
    observation_scale: float | list[float] | None = None
    gain_scale: float = 1.0
    end_reward: float = 0.0
    drills: float = 0.0
    sharpen: float = 1.0
    min_probability: float = 0.0
    bins: int = 256
    device: str = "cpu"
    tensorboard_log: str | None = None
    algorithm_options: dict[str, Any] = field(default_factory=dict)

    @property
    def has_joint_actions(self) -> bool:
        """PPO samples each dimension independently. The others need a value for each action."""
        return self.algo not in ("ppo", "soft-ppo")

    @property
    def is_tuned(self) -> bool:
        """Whether the temperature is tuned to a return."""
        is_by_default = self.algo in ("soft-ppo", "value-iteration") and self.temperature is None
        return is_by_default or self.min_return is not None

    def shaped(self, rewards: np.ndarray, terminated: np.ndarray) -> np.ndarray:
        """Return the rewards that are learnt from. All three arrays have one shape."""
        return np.where(rewards > 0, self.gain_scale, 1) * rewards + self.end_reward * terminated


SETTING_NAMES = tuple(f.name for f in fields(Settings) if f.name != "algorithm_options")


def _number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _positive(value: Any) -> bool:
    return _number(value) and value > 0


def _count(value: Any) -> bool:
    return _positive(value) and isinstance(value, int)


_RULES = [
    (("steps", "environments", "bins"), "a whole number above 0", _count),
    (("seed",), "a whole number from 0 to 2**32 - 1", lambda v: type(v) is int and 0 <= v < 2**32),
    (("temperature", "sharpen"), "a number above 0", _positive),
    (("learning_rate",), "a number above 0, or a schedule", lambda v: _positive(v) or callable(v)),
    (("envpool",), "true or false", lambda v: isinstance(v, bool)),
    (("target_entropy", "min_return", "gain_scale", "end_reward"), "a number", _number),
    (("gamma",), "above 0 and at most 1", lambda v: _positive(v) and v <= 1),
    (
        ("drills", "min_probability", "noise"),
        "from 0 to below 1",
        lambda v: _number(v) and 0 <= v < 1,
    ),
    (("states_only",), "true or false", lambda v: isinstance(v, bool)),
    (("hidden",), "a list of widths", lambda v: isinstance(v, list) and all(map(_count, v))),
    (("network",), "mlp or cnn", lambda v: v in ("mlp", "cnn")),
    (("device", "tensorboard_log"), "a string", lambda v: isinstance(v, str | PathLike)),
    (
        ("observation_scale",),
        "a number above 0 or a list of them",
        lambda v: all(map(_positive, v if isinstance(v, list) else [v])),
    ),
]


def check_values(settings: dict[str, Any]) -> None:
    """Refuse a value that no game or algorithm could take."""
    if (algo := settings.get("algo")) is not None and algo not in ALGORITHMS:
        raise McgError(
            f"unknown algorithm {algo!r}{suggestion(str(algo), list(ALGORITHMS))}; "
            f"choose from {', '.join(ALGORITHMS)}"
        )
    for keys, expected, is_valid in _RULES:
        for key in keys:
            if settings.get(key) is not None and not is_valid(settings[key]):
                raise McgError(f"{key} must be {expected}, not {settings[key]!r}")


def merge_settings(algo: str, layers: Iterable[dict[str, Any]]) -> Settings:
    """Merge and check settings, each layer overriding those before it.

    Keys that are not fields of `Settings` become `algorithm_options`.
    """
    merged: dict[str, Any] = {}
    for layer in layers:
        given = [key for key in ENTROPY_KEYS if key in layer]
        if len(given) > 1:
            first, second = (key.replace("_", " ") for key in given[:2])
            raise McgError(f"give a {first} or a {second}, not both")
        if given:
            merged |= dict.fromkeys(ENTROPY_KEYS)
        if "min_return" in layer:
            merged.pop("sharpen", None)  # It was chosen to suit the temperature that is replaced.
        merged |= layer
    merged["algo"] = algo
    check_values(merged)
    if merged.get("target_entropy") is not None and algo != "sac":
        raise McgError(f"{algo} has no target entropy; only sac takes one, so add --algo sac")
    if merged.get("min_return") is not None and algo == "ppo":
        raise McgError("ppo takes a temperature and no min return; use --algo soft-ppo for one")
    if callable(merged.get("learning_rate")) and merged.get("steps") is None:
        raise McgError("a schedule for the learning rate needs a number of steps to run over")
    own = {key: merged.pop(key) for key in SETTING_NAMES if key in merged}
    return Settings(**own, algorithm_options=merged)


def defaults_for(actions: gym.Space[Any]) -> dict[str, dict[str, Any]]:
    """Return the algorithms that suit an action space, with their defaults."""
    replay = {"learning_starts": 2000, "n_steps": 3}
    ppo = {"n_steps": 64, "batch_size": 256, "n_epochs": 8, "steps": 400_000, "temperature": 0.05}
    soft_ppo = {"hidden": [64, 64], "environments": 32, "gamma": 0.995}
    if isinstance(actions, gym.spaces.Box) and actions.is_bounded():
        return {
            "sac": {**replay, "steps": 30_000, "environments": 4, "tau": 0.02},
            "ppo": {**ppo, "gamma": 0.95, "temperature": 0.01},
            "soft-ppo": soft_ppo,
        }
    if not isinstance(actions, DISCRETE_SPACES):
        raise McgError(
            f"cannot train on actions in {actions}; they must be Discrete, MultiDiscrete, "
            "MultiBinary or a bounded Box"
        )
    count = math.prod(DiscreteActions.of(actions).sizes)
    if count > MAX_JOINT_ACTIONS and actions.shape:
        return {"ppo": ppo, "soft-ppo": soft_ppo}
    return {
        # A target entropy gives a useful channel whatever the scale of the rewards.
        "sac": {**replay, "steps": 150_000, "target_entropy": math.log(count) / 2},
        "soft-q": {**replay, "steps": 200_000, "temperature": 0.5, "gradient_steps": 2},
        "ppo": ppo,
        "soft-ppo": soft_ppo,
        "value-iteration": {"temperature": 0.01},
    }


def missing_tools(device: str | None, tensorboard_log: object) -> dict[str, McgError]:
    """Return the error for each of these settings that this machine cannot honour."""
    missing = {}
    if tensorboard_log is not None and not importlib.util.find_spec("tensorboard"):
        missing["tensorboard_log"] = missing_extra("tensorboard_log", "tensorboard")
    if device not in (None, "cpu", "auto"):
        import torch  # A command checks its settings before it waits for this.

        try:
            named = torch.device(device)
        except RuntimeError as error:
            raise McgError(f"unknown device {device!r}; give cpu, auto, cuda:0 or such") from error
        try:
            torch.zeros(1, device=named).item()
        except (AssertionError, RuntimeError, ImportError) as error:
            cause = first_line(error).partition(". ")[0]
            missing["device"] = McgError(f"the device {device} is not available: {cause}")
    return missing
