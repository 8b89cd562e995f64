"""Watchers that read raw pixels, and find the game's place and clock by themselves."""

from mcg.watching.pixels._backend import PixelBackend
from mcg.watching.pixels._scene import opencv
from mcg.watching.pixels._training import train_pixels

__all__: list[str] = []
