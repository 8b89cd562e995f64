"""Watchers that read raw pixels, and find the game's place and clock by themselves."""

from mcg.watching.pixels._canvas import opencv
from mcg.watching.pixels._pixel_backend import PixelBackend
from mcg.watching.pixels._pixel_training import train_pixels

__all__: list[str] = []
