"""Observation normalisation, with the statistics that training ended on.

It does what Stable-Baselines3's `VecNormalize` does once that has stopped updating.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, first_line
from mcg.agents.spaces import channels_first


@dataclass(frozen=True, eq=False)
class Normaliser:
    """Standardises observations. Each operation is elementwise, so every machine agrees.

    Attributes:
        moments: The mean and variance of each key of a dict, or under None those of an array.
            Each has the shape of that part of the observation, or of one frame of it.
        clip: The most standard deviations that an input may lie from its mean.
        epsilon: Added to each variance.
        per_frame: Whether frames were stacked afterwards, so that the moments are one frame's.
    """

    moments: dict[str | None, tuple[Floats, Floats]]
    clip: float
    epsilon: float
    per_frame: bool = False

    def __post_init__(self) -> None:
        for mean, variance in self.moments.values():
            is_valid = mean.shape == variance.shape and np.isfinite([mean, variance]).all()
            if not (is_valid and self.clip > 0 and (variance + self.epsilon > 0).all()):
                raise McgError("the normalisation statistics hold impossible numbers")

    def __call__(self, observation: Any) -> Any:
        """Return the observation with its standardised parts in float32."""
        is_dict = None not in self.moments
        try:
            raw = {
                key: np.asarray(observation[key] if is_dict else observation)
                for key in self.moments
            }
            if self.per_frame:
                parts = self._by_frame(raw)
            else:
                parts = {key: self._standardise(key, values) for key, values in raw.items()}
        except (ValueError, TypeError, LookupError) as error:
            raise McgError(f"cannot normalise the observation: {first_line(error)}") from error
        return {**observation, **parts} if is_dict else parts[None]

    def identity(self) -> list[Any]:
        """Return what a fingerprint hashes."""
        moments = [[mean.tolist(), variance.tolist()] for mean, variance in self.moments.values()]
        return [moments, self.clip, self.epsilon, *(["per frame"] if self.per_frame else [])]

    def _standardise(self, key: str | None, values: np.ndarray) -> np.ndarray:
        mean, variance = self.moments[key]
        if mean.shape != values.shape and mean.shape == channels_first(values.shape):
            mean, variance = mean.transpose(1, 2, 0), variance.transpose(1, 2, 0)
        if mean.shape != values.shape:
            raise ValueError(f"got shape {values.shape}, not {mean.shape}")
        standard = (values - mean) / np.sqrt(variance + self.epsilon)
        return np.minimum(np.maximum(standard, -self.clip), self.clip).astype(np.float32)

    def _by_frame(self, raw: Mapping[str | None, np.ndarray]) -> dict[str | None, np.ndarray]:
        """Standardise each real frame. The zeros that pad a new episode's stack stay zeros."""
        stacks = {key: _split(values, self.moments[key][0].shape) for key, values in raw.items()}
        # The newest frame is always real, and so is each one from the first that is not all zeros.
        *earlier, _ = zip(*(frames for frames, _ in stacks.values()), strict=True)
        real = (index for index, parts in enumerate(earlier) if any(part.any() for part in parts))
        first = next(real, len(earlier))
        return {
            key: np.concatenate(
                [*frames[:first], *(self._standardise(key, frame) for frame in frames[first:])],
                axis,
                dtype=np.float32,
            )
            for key, (frames, axis) in stacks.items()
        }


def _split(stack: np.ndarray, shape: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Return a stack's frames, oldest first, and the axis that they lie along."""
    count = stack.size // int(np.prod(shape))
    for axis in (-1, 0):
        if count and stack.shape[axis] % count == 0:
            frames = np.split(stack, count, axis)
            if shape in (frames[0].shape, channels_first(frames[0].shape)):
                return frames, axis
    raise ValueError(f"got shape {stack.shape}, which is no stack of {shape}")
