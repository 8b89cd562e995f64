"""Inferring wrappers from the space that they left, where nothing records them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.spaces import Layout, fits, flat_size, layout_of
from mcg.wrappers._frame_stack import boxes_of
from mcg.wrappers._registry import WrapperSpec
from mcg.wrappers._training_env import TrainingEnv

_CLOCKS = (
    (),
    (WrapperSpec("TimeFeatureWrapper"),),
    (WrapperSpec("TimeAwareObservation"),),
)


def likely_wrappers(env: gym.Env[Any, Any], layout: Layout) -> Iterator[TrainingEnv]:
    """Yield the usual clocks and frame stacks that would give `env`'s observations a `layout`."""
    for clock in _CLOCKS:
        with suppress(McgError):
            frame = layout_of(TrainingEnv(clock).wrap(env).observation_space)
            count = flat_size(layout) // max(flat_size(frame), 1)
            gymnasiums = WrapperSpec("FrameStackObservation", {"stack_size": count})
            stacks = [
                (WrapperSpec("VecFrameStack", {"n_stack": count}),),
                (gymnasiums,),
                (gymnasiums, WrapperSpec("FlattenObservation")),
            ]
            for stack in stacks if count > 1 else [()]:
                with suppress(McgError):
                    candidate = TrainingEnv((*clock, *stack))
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


def _same(ours: gym.spaces.Box, theirs: gym.spaces.Box, repeats: int) -> bool:
    largest = float(np.finfo(np.float32).max)  # Older environments wrote it for infinity.
    own, other = (
        np.array([box.low.ravel(), box.high.ravel()], np.float64).clip(-largest, largest)
        for box in (ours, theirs)
    )
    if len(ours.shape) == 1:
        own = own[:, : own.shape[1] // repeats].repeat(repeats, axis=1)
    else:  # A picture may have been transposed.
        own, other = np.sort(own), np.sort(other)
    return own.shape == other.shape and np.allclose(own, other)
