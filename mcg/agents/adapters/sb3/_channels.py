"""A layer that hands a convolution any picture, and that an agent's graph can copy."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.preprocessing import is_image_space
from torch import nn


class ChannelsFirst(nn.Module):
    """Gives a batch of a space's pictures the shape (batch, channels, height, width).

    Stable-Baselines3 does so itself, and scales to 1, only for bytes with three axes.
    """

    def __init__(self, space: gym.spaces.Box) -> None:
        super().__init__()
        self.has_channels = len(space.shape) == 3
        self.has_channels_last = space.shape[-1] < space.shape[0] and self.has_channels
        is_unscaled = space.dtype == np.uint8 and not is_image_space(space)
        self.brightest = float(max(space.high.max(), 1)) if is_unscaled else 1.0

    def arranged(self, batch: Any) -> Any:
        """Move the axes of an array or a tensor."""
        if not self.has_channels:
            return batch[:, None]
        return batch.swapaxes(1, 3).swapaxes(2, 3) if self.has_channels_last else batch

    def forward(self, batch: Any) -> Any:
        return self.arranged(batch) / self.brightest
