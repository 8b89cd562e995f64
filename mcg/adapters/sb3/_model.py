"""A policy, with what its training environment did to observations."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.adapters.sb3._evidence import Evidence
from mcg.adapters.sb3._restricted_unpickler import array_of, attributes_of, entries_of
from mcg.agents import Normaliser


class MissingStatisticsError(McgError):
    """A saved model needs normalisation statistics, and none were found."""


@dataclass(frozen=True)
class TrainedModel:
    """All that it takes to play a model.

    Attributes:
        name: The algorithm's, or the file's.
        policy: The model's own, or one rebuilt from its file.
        statistics: Those of its `VecNormalize`.
        time_feature: Whether it was trained inside a `TimeFeatureWrapper`.
        frames: How many a `VecFrameStack` stacked.
        environment: The id that it was trained on, if that is known.
        other_wrappers: Those that a zoo run names, and that no agent applies.
        mean_return: That of its last episodes of training, if it kept any.
        suspicion: A sentence, if it looks normalised and no statistics were found.
    """

    name: str
    policy: Any
    statistics: Normaliser | None = None
    time_feature: bool = False
    frames: int = 1
    environment: str | None = None
    other_wrappers: tuple[str, ...] = ()
    mean_return: float | None = None
    suspicion: str | None = None

    @classmethod
    def of(cls, model: Any) -> "TrainedModel":
        """Look at a live model. Its statistics are copied as they are now."""
        name, normaliser = type(model).__name__, model.get_vec_normalize_env()
        frames, env = 1, model.get_env()
        while env is not None:
            frames *= getattr(vars(env).get("stacked_obs"), "n_stack", 1)
            env = vars(env).get("venv")
        evidence = Evidence.of(vars(model), model.policy)
        has_played = model.get_env() is not None and vars(model).get("_last_obs") is not None
        if evidence.normalised and normaliser is None and not has_played:
            warnings.warn(
                f"this {name} was trained under VecNormalize, and was loaded without it, so its "
                "observations are not normalised; load it with env=VecNormalize.load(...)",
                stacklevel=2,
            )
        trained = cls(name, model.policy, frames=frames, mean_return=evidence.mean_return)
        return trained.normalised(statistics_of(normaliser) if normaliser else None)

    def normalised(self, statistics: Normaliser | None) -> "TrainedModel":
        """Add statistics: of the policy's whole input, or of each frame of it."""
        if statistics is None:
            return self
        space, ratios = self.policy.observation_space, set()
        parts: Any = space.spaces if isinstance(space, gym.spaces.Dict) else {None: space}
        for key, (mean, _) in statistics.moments.items():
            ratios.add(np.prod(parts[key].shape) / max(mean.size, 1) if key in parts else 0)
        if len(ratios) != 1 or (ratio := ratios.pop()) < 1 or ratio % 1:
            raise McgError(f"the normalisation statistics do not fit {self.name}'s observations")
        frames = int(ratio) if ratio > 1 else self.frames
        return replace(
            self, statistics=replace(statistics, per_frame=bool(ratio > 1)), frames=frames
        )


def statistics_of(normaliser: Any) -> Normaliser | None:
    """Copy those of a live or a pickled `VecNormalize`, unless it leaves observations alone."""
    state = attributes_of(normaliser)
    if not state["norm_obs"]:
        return None
    parts = entries_of(running := state["obs_rms"])
    moments = {
        key: (array_of(attributes_of(part)["mean"]), array_of(attributes_of(part)["var"]))
        for key, part in (parts if isinstance(parts, dict) and parts else {None: running}).items()
    }
    return Normaliser(moments, *(array_of(state[key]).item() for key in ("clip_obs", "epsilon")))
