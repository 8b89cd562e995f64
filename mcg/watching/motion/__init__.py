"""Watchers that are trained from recordings, and read a signal from a robot's motion."""

from mcg.watching.motion._backend import MotionBackend
from mcg.watching.motion._training import train_motion

__all__: list[str] = []
