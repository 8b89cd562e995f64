"""Watchers that read a few numbers a step: a log's states, or a tracker's from each frame."""

from mcg.watching.features._feature_backend import FeatureBackend
from mcg.watching.features._feature_training import train_features
from mcg.watching.features._trackers import TrackerLike, built_in_tracker

__all__: list[str] = []
