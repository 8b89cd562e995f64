"""Bridging the gap between a model's spaces and a game's, and saying what had to be inferred."""

from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg.agents.adapters.sb3._model import TrainedModel
from mcg.agents.spaces import fits, layout_of
from mcg.agents.wrappers import TrainingEnv, likely_wrappers, same_bounds

# Ends each warning about a guess.
_ADVICE = "state its wrappers with wrappers=, `mcg import --wrapper` or a zoo config.yml"


class Adaptation(NamedTuple):
    """How a model plays a game: inside which wrappers, in which action space, on which guesses."""

    training_env: TrainingEnv
    actions: gym.Space[Any]
    guesses: list[str]


def adapt(model: TrainedModel, env: gym.Env[Any, Any]) -> Adaptation:
    """Use the wrappers that are recorded, and infer others only if the spaces call for them."""
    training_env, layout = model.training_env, layout_of(model.policy.observation_space)
    # Rescaling goes into the action distribution, so that a trajectory holds the game's actions.
    # That cannot be done if another wrapper works on the model's own.
    rescales = training_env.has("RescaleAction")
    if rescales and not training_env.has("ActionSmoothingWrapper", "HistoryWrapper"):
        others = tuple(each for each in training_env.wrappers if each.name != "RescaleAction")
        training_env = replace(training_env, wrappers=others)
    wrapped = replace(training_env, is_masked=False).wrap(env, layout)
    inferred, guesses = _infer_wrappers(model, wrapped)
    training_env = replace(training_env, wrappers=training_env.wrappers + inferred.wrappers)
    per_frame = bool(model.statistics and model.statistics.per_frame)
    actions, more = _action_space(model, wrapped.action_space, rescales)
    return Adaptation(training_env.with_per_frame_normalisation(per_frame), actions, guesses + more)


def _infer_wrappers(model: TrainedModel, env: gym.Env[Any, Any]) -> tuple[TrainingEnv, list[str]]:
    """Return the wrappers that would make `env`'s observations fit, and any warnings."""
    trained = model.policy.observation_space
    layout, statistics = layout_of(trained), model.statistics
    if fits(env.observation_space, layout):
        if model.knows_wrappers or statistics or same_bounds(env.observation_space, trained):
            return TrainingEnv(), []
        cause = "was trained on observations with other bounds than the game's"
        return TrainingEnv(), [f"{model.name} {cause}; if a wrapper changed them, {_ADVICE}"]
    parts = trained.values() if isinstance(trained, gym.spaces.Dict) else [trained]
    has_bounds = any(np.any(getattr(part, "bounded_below", False)) for part in parts)
    for candidate in likely_wrappers(env, layout):
        frames = candidate.wrappers[-1].options.get("n_stack", 1)
        if statistics and statistics.per_frame and frames > 1 and len(candidate.wrappers) == 1:
            return candidate, []  # Only a VecFrameStack can lie outside a VecNormalize.
        if has_bounds and same_bounds(
            candidate.wrap(env, layout).observation_space, trained, frames
        ):
            return candidate, [
                f"{model.name} is played inside {' and '.join(map(str, candidate.wrappers))}, "
                "which was inferred from its observation space. Other wrappers and options give "
                f"the same space, so {_ADVICE}"
            ]
    return TrainingEnv(), []


def _action_space(
    model: TrainedModel, game: Any, rescales: bool
) -> tuple[gym.Space[Any], list[str]]:
    """Return the space to act in, which is the model's own or the game's, and any warnings."""
    own = model.policy.action_space
    are_boxes = isinstance(own, gym.spaces.Box) and isinstance(game, gym.spaces.Box)
    if not (are_boxes and own.shape == game.shape and game.is_bounded()):
        return own, []
    if np.allclose([own.low, own.high], [game.low, game.high]):
        return own, []
    if rescales:
        return game, []
    if not model.knows_wrappers and (own.low == -1).all() and (own.high == 1).all():
        cause = "acts from -1 to 1, so it was inferred to be trained inside RescaleAction"
        return game, [f"{model.name} {cause}, and its actions are rescaled; {_ADVICE}"]
    cause = f"acts from {own.low.tolist()} to {own.high.tolist()}, which are not the game's bounds"
    return own, [f"{model.name} {cause}; if it was trained inside RescaleAction, {_ADVICE}"]
