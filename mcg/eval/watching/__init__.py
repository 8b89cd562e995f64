"""An add-on: error rates of watching, under what may happen to footage."""

from mcg.eval.watching._distortions import distort
from mcg.eval.watching._sweep import watch_sweep

__all__: list[str] = []
