"""Reading a game from raw pixels: where it is in the picture, its clock, and its actions."""

from typing import TYPE_CHECKING

from mcg._lazy import lazy_exports
from mcg.watching.vision._canvas import canvas_side, opencv

if TYPE_CHECKING:  # These import PyTorch, which the other watchers do without.
    from mcg.watching.vision._fitting import Play, fit, readable_bits
    from mcg.watching.vision._network import BINS, PixelNetwork
    from mcg.watching.vision._search import readings

__all__: list[str] = []

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "._fitting": ["Play", "fit", "readable_bits"],
        "._network": ["BINS", "PixelNetwork"],
        "._search": ["readings"],
    },
)
