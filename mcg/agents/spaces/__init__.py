"""Describing, flattening and walking Gymnasium spaces."""

from mcg.agents.spaces._images import channels_first, oriented
from mcg.agents.spaces._layout import (
    Column,
    Layout,
    columns_of,
    describe,
    fits,
    flat_parts,
    flat_size,
    flatten,
    layout_of,
    numbers_of,
)
from mcg.agents.spaces._nesting import map_leaves, unbatched

__all__: list[str] = []
