"""Inferring wrappers from the space that they left, where nothing records them.

A bare zip file holds only the policy's observation space. The usual reasons why that is larger than
the game's are a time feature and a frame stack, so each combination of those is tried on the game.
Several can give the same shape, and then the spaces' bounds help to tell them apart.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.spaces import Layout, fits, flat_size, layout_of
from mcg.agents.wrappers._frame_stack import boxes_of
from mcg.agents.wrappers._registry import WrapperSpec
from mcg.agents.wrappers._training_env import TrainingEnv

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
