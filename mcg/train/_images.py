"""Convolutional features for images of any size, alone or in a dict."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.preprocessing import get_flattened_obs_dim
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, CombinedExtractor
from torch import nn

from mcg.agents.adapters.sb3 import ChannelsFirst

_MIN_SIDE = 5  # Pixels. A smaller array is better read as a vector.
_LARGE_SIDE = 64  # From here on, the first layer reads patches of 8 pixels, as for Atari.
_LAST_SIDE = 6  # Layers halve the picture until it is no larger than this.
_FIRST_CHANNELS = 16
_LATER_CHANNELS = 32
_FEATURES = 128  # What an image is reduced to.


def is_image(space: gym.Space[Any]) -> bool:
    """Say whether a space holds pictures: a Box with three axes, or with two and of bytes."""
    if not isinstance(space, gym.spaces.Box):
        return False
    has_axes = len(space.shape) == 3 or (len(space.shape) == 2 and space.dtype == np.uint8)
    return has_axes and sorted(space.shape)[-2] >= _MIN_SIDE


def has_images(space: gym.Space[Any]) -> bool:
    """Say whether a space is an image, or a dict with one among its values."""
    return any(map(is_image, space.values() if isinstance(space, gym.spaces.Dict) else [space]))


def extractor_for(space: gym.Space[Any]) -> type[BaseFeaturesExtractor]:
    """Return the feature extractor for an image or a dict."""
    return DictFeatures if isinstance(space, gym.spaces.Dict) else ImageFeatures


class ImageFeatures(BaseFeaturesExtractor):
    """Strided convolutions and a linear layer. Stable-Baselines3's own need 36 pixels a side."""

    def __init__(self, space: Any) -> None:
        super().__init__(space, _FEATURES)
        self.layers = nn.Sequential(ChannelsFirst(space))
        blank = torch.zeros(1, *space.shape)
        while True:
            _, channels, *sides = self.layers(blank).shape
            is_first = len(self.layers) == 1
            if not is_first and max(sides) <= _LAST_SIDE:
                break
            width = _FIRST_CHANNELS if is_first else _LATER_CHANNELS
            if is_first and min(sides) >= _LARGE_SIDE:
                self.layers.append(nn.Conv2d(channels, width, 8, stride=4, padding=2))
            else:
                stride = 2 if max(sides) > _LAST_SIDE else 1
                self.layers.append(nn.Conv2d(channels, width, 3, stride, padding=1))
            self.layers.append(nn.ReLU())
        size = self.layers(blank).numel()
        self.layers.extend([nn.Flatten(), nn.Linear(size, _FEATURES), nn.ReLU()])

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.layers(images)


class DictFeatures(CombinedExtractor):
    """`ImageFeatures` of a dict's images, beside its other values."""

    def __init__(self, space: gym.spaces.Dict) -> None:
        BaseFeaturesExtractor.__init__(self, space, sum(map(_feature_count, space.values())))
        self.extractors = nn.ModuleDict()
        for key, part in space.items():
            self.extractors[key] = ImageFeatures(part) if is_image(part) else nn.Flatten()
        learnt = [np.full(_feature_count(part), is_image(part)) for part in space.values()]
        self.is_learnt = np.concatenate(learnt)  # (features,)


def learnt_features(extractor: nn.Module) -> torch.Tensor:
    """Mark the features that come from weights, as booleans that broadcast to (features,)."""
    if isinstance(extractor, DictFeatures):
        return torch.tensor(extractor.is_learnt)
    return torch.tensor(bool(list(extractor.parameters())))


def _feature_count(space: gym.Space[Any]) -> int:
    return _FEATURES if is_image(space) else int(get_flattened_obs_dim(space))
