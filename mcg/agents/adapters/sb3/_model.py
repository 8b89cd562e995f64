"""A policy, with what is known of its training, and the evidence that it was normalised.

A zip file does not record `VecNormalize`, and a policy without it plays badly in silence.
But a model keeps its last observations, both as it saw them and as "originals". An on-policy model
has originals only under `VecNormalize`. An off-policy model always has them, so there the two are
compared: one step of play changes an observation far less than standardising it does.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.agents import Normaliser
from mcg.agents.adapters.sb3._pickles import (
    DAMAGE_ERRORS,
    array_of,
    attributes_of,
    entries_of,
    members_of,
    value_of,
)
from mcg.agents.wrappers import TrainingEnv, WrapperSpec

_Batches = dict[Any, np.ndarray]  # Each key's rows, or under None those of an array.
_SMALL_CHANGE = 0.03  # In one step, as a share of the observation's largest number.
_SMALL_NUMBER = 0.2  # Five in six standardised numbers are larger.


class MissingStatisticsError(McgError):
    """A saved model needs normalisation statistics, and none were found."""


@dataclass(frozen=True)
class TrainedModel:
    """All that it takes to play a model.

    Attributes:
        name: The name of its algorithm, or of its file.
        policy: The model's own policy, or one rebuilt from its file.
        statistics: The statistics of its `VecNormalize`.
        training_env: Its wrappers and options, as far as they are recorded.
        knows_wrappers: Whether they are recorded at all, or stated.
        other_wrappers: The recorded ones that no agent can apply.
        other_options: The names of recorded options of its game that are not plain data.
        has_cubic_stack: Whether its images were transposed and then stacked into a cube. That
            looks the same either way round, so no agent can tell when to transpose it.
        mean_return: The mean return of its last episodes of training, if it kept any.
        guesses: A sentence for each thing that could not be read for sure.
        suspicion: A sentence, if it looks normalised and no statistics were found.
        is_live: Whether it is a model object, and not a file.
    """

    name: str
    policy: Any
    statistics: Normaliser | None = None
    training_env: TrainingEnv = field(default_factory=TrainingEnv)
    knows_wrappers: bool = False
    other_wrappers: tuple[str, ...] = ()
    other_options: tuple[str, ...] = ()
    has_cubic_stack: bool = False
    mean_return: float | None = None
    guesses: tuple[str, ...] = ()
    suspicion: str | None = None
    is_live: bool = False

    def inside(self, wrappers: list[WrapperSpec | str | None]) -> "TrainedModel":
        """Replace its wrappers by these, as `read_wrapper` gives them."""
        known = [wrapper for wrapper in wrappers if isinstance(wrapper, WrapperSpec)]
        others = tuple(wrapper for wrapper in wrappers if isinstance(wrapper, str))
        training_env = self.training_env.with_user_wrappers(known)
        return replace(
            self,
            training_env=training_env,
            knows_wrappers=True,
            other_wrappers=others,
            has_cubic_stack=False,
        )

    def normalised(self, statistics: Normaliser | None) -> "TrainedModel":
        """Add statistics: of the policy's whole input, or of each frame of it."""
        if statistics is None:
            return self
        space = self.policy.observation_space
        parts: Any = space.spaces if isinstance(space, gym.spaces.Dict) else {None: space}
        # Every part must hold the same whole number of frames.
        counts = {
            np.prod(parts[key].shape) / max(mean.size, 1) if key in parts else 0
            for key, (mean, _) in statistics.moments.items()
        }
        frames = counts.pop() if len(counts) == 1 else 0
        if frames < 1 or frames % 1:
            raise McgError(f"the normalisation statistics do not fit {self.name}'s observations")
        return replace(self, statistics=replace(statistics, per_frame=bool(frames > 1)))


def statistics_of(normaliser: Any) -> Normaliser | None:
    """Copy those of a live or a pickled `VecNormalize`, unless it leaves observations alone."""
    state = attributes_of(normaliser)
    if not state["norm_obs"]:
        return None
    parts = entries_of(state["obs_rms"])
    if not (isinstance(parts, dict) and parts):
        parts = {None: state["obs_rms"]}
    moments = {
        key: (array_of(attributes_of(part)["mean"]), array_of(attributes_of(part)["var"]))
        for key, part in parts.items()
    }
    return Normaliser(moments, *(array_of(state[key]).item() for key in ("clip_obs", "epsilon")))


@dataclass(frozen=True)
class Evidence:
    """Evidence about a model's training.

    Attributes:
        normalised: Whether its observations were normalised. None means that this is unknown.
        is_suspect: Whether they look normalised, where it is unknown.
        mean_return: The mean return of its last episodes, if it kept any.
        last: An off-policy model's last observations, as it saw them. Each array has shape
            (environments, ...).
        original: The same before `VecNormalize`, or without that the ones before them.
    """

    normalised: bool | None = None
    is_suspect: bool = False
    mean_return: float | None = None
    last: _Batches | None = None
    original: _Batches | None = None

    @classmethod
    def of(cls, data: dict[str, Any], policy: Any) -> "Evidence":
        """Read the evidence in a zip file's `data`, or in a live model's attributes."""
        is_off_policy = "buffer_size" in data
        space = policy.observation_space
        has_original = data.get("_last_original_obs") is not None
        try:
            last = _batches(data.get("_last_obs"))
            original = _batches(data.get("_last_original_obs"))
            episodes = members_of(value_of(data.get("ep_info_buffer"))) or []
            returns = [float(array_of(episode["r"])) for episode in episodes]
            lengths = [float(array_of(episode["l"])) for episode in episodes]
            mean_return = float(np.mean(returns)) if returns else None
            if not has_original:
                return cls(False if last else None, mean_return=mean_return)
            if not _may_be_normalised(space, last):
                return cls(False, mean_return=mean_return)
            if not is_off_policy:  # It keeps an original only under VecNormalize.
                return cls(True, mean_return=mean_return)
            if _differ_in_kind(space, last, original):
                return cls(True, False, mean_return, last, original)
            # Across a reset, two observations in a row are far apart in any case.
            steps = data["num_timesteps"] / data["n_envs"]
            was_reset = sum(lengths) == steps or (len(set(lengths)) == 1 and not steps % lengths[0])
            is_suspect = not was_reset and _are_far_apart(last, original)
            return cls(None, is_suspect, mean_return, last, original)
        except (*DAMAGE_ERRORS, ZeroDivisionError):
            return cls(True if has_original and not is_off_policy else None)

    def gaps(self, statistics: Normaliser) -> tuple[float, float] | None:
        """Return how far `original` is from `last` with these statistics, and how far without.

        A model's own statistics, saved with it, leave no gap. None is no evidence.
        """
        if not self.last or not self.original:
            return None
        last = {key: rows[0] for key, rows in self.last.items()}
        raw = {key: rows[0] for key, rows in self.original.items()}
        try:
            standard = statistics(raw.get(None, raw))
        except McgError:
            return np.inf, 0.0

        def gap_to_last(parts: _Batches) -> float:
            return max(float(np.abs(parts[key] - last[key]).max()) for key in last)

        standard_parts = standard if isinstance(standard, dict) else {None: standard}
        return gap_to_last(standard_parts), gap_to_last(raw)


def _batches(entry: Any) -> _Batches:
    value = value_of(entry)
    if value is None:
        return {}
    parts = entries_of(value)
    if isinstance(parts, dict) and parts:
        return {key: array_of(part) for key, part in parts.items()}
    return {None: array_of(value)}


def _may_be_normalised(space: gym.Space[Any], last: _Batches) -> bool:
    parts = space.values() if isinstance(space, gym.spaces.Dict) else [space]
    has_floats = not last or any(rows.dtype.kind == "f" for rows in last.values())
    return has_floats and any(isinstance(part, gym.spaces.Box) for part in parts)


def _differ_in_kind(space: Any, last: _Batches, original: _Batches) -> bool:
    """Say whether the two differ in size, type or bounds, as no two steps of one game would."""
    for key, rows in last.items():
        box, earlier = space if key is None else space[key], original[key]
        if rows.size != earlier.size or (rows.dtype == np.float32 != earlier.dtype):
            return True
        if isinstance(box, gym.spaces.Box) and not _share_a_number(rows, earlier):
            inside = [((box.low <= each) & (each <= box.high)).all() for each in (earlier, rows)]
            if inside == [True, False] and rows.all():  # A new stack's zeros may lie outside.
                return True
    return False


def _share_a_number(rows: np.ndarray, earlier: np.ndarray) -> bool:
    return bool(np.intersect1d(rows, earlier).any())


def _are_far_apart(last: _Batches, original: _Batches) -> bool:
    """One step of play leaves some number nearly as it was, unless most are near zero."""
    return bool(last) and not any(
        _share_a_number(rows, original[key])
        or np.median(np.abs(rows)) < _SMALL_NUMBER
        or np.abs(rows - original[key]).min() <= _SMALL_CHANGE * np.abs(rows).max()
        for key, rows in last.items()
    )
