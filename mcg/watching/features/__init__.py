"""Watchers that read a few numbers a step: a log's states, or a tracker's from each frame."""

from mcg.watching.features._backend import FeatureBackend
from mcg.watching.features._trackers import TrackerLike, built_in_tracker
from mcg.watching.features._training import train_features

__all__: list[str] = []
