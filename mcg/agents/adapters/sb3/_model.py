"""A policy, with what is known of the environment that it was trained in."""

from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.agents import Normaliser
from mcg.agents.adapters.sb3._restricted_unpickler import array_of, attributes_of, entries_of
from mcg.agents.wrappers import TrainingEnv, WrapperSpec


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
    mean_return: float | None = None
    guesses: tuple[str, ...] = ()
    suspicion: str | None = None
    is_live: bool = False

    def inside(self, wrappers: list[WrapperSpec | str | None]) -> "TrainedModel":
        """Add recorded wrappers, as `read_wrapper` gives them."""
        known = [wrapper for wrapper in wrappers if isinstance(wrapper, WrapperSpec)]
        others = tuple(wrapper for wrapper in wrappers if isinstance(wrapper, str))
        training_env = self.training_env.with_user_wrappers(known)
        return replace(self, training_env=training_env, knows_wrappers=True, other_wrappers=others)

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
