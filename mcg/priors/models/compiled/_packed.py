"""Packed layers on disk, which are mapped into memory rather than read.

Loading them costs almost nothing, and all the processes that map one file share its pages. A folder
holds the arrays end to end, and their tree in JSON.
"""

import json
import mmap
import shutil
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mcg.priors.models.compiled._int8_linear import Int8Linear
from mcg.priors.models.compiled._layers import Block, Layers
from mcg.priors.models.compiled._linear import Linear

LAYOUT = 2
"""Belongs in the name of such a folder. It must rise with any change to what is written."""

_ARRAYS = "layers.bin"
_TREE = "layers.json"
# Each array starts on a cache line.
_ALIGNMENT = 64
# The named tuples of a tree, by name.
_NODES: dict[str, Any] = {node.__name__: node for node in (Layers, Block, Linear, Int8Linear)}


def save_layers(layers: Layers, folder: Path) -> None:
    """Write layers into a folder."""
    with (folder / _ARRAYS).open("wb") as file:
        tree = _written(layers, file)
    (folder / _TREE).write_text(json.dumps(tree))


def has_layers(folder: Path) -> bool:
    """Say whether `save_layers` wrote into this folder."""
    return (folder / _TREE).is_file()


def map_layers(folder: Path) -> Layers:
    """Return what `save_layers` wrote."""
    with (folder / _ARRAYS).open("rb") as file:
        # Numba would compile each kernel again for read-only arrays. Nothing writes to these.
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return _mapped(json.loads((folder / _TREE).read_bytes()), memory)


def _written(node: Any, file: BinaryIO) -> Any:
    if isinstance(node, np.ndarray):
        if shutil.disk_usage(file.name).free < file.tell() + 2 * node.nbytes:
            raise OSError("it would take over half of the disk's free space")
        file.write(bytes(-file.tell() % _ALIGNMENT))
        place = {"shape": node.shape, "dtype": node.dtype.str, "offset": file.tell()}
        file.write(np.ascontiguousarray(node).data)
        return place
    if isinstance(node, tuple):
        return [type(node).__name__, *(_written(child, file) for child in node)]
    return node


def _mapped(node: Any, memory: mmap.mmap) -> Any:
    if isinstance(node, dict):
        return np.ndarray(buffer=memory, **node)
    if isinstance(node, list):
        name, *children = node
        fields = tuple(_mapped(child, memory) for child in children)
        return _NODES[name](*fields) if name in _NODES else fields
    return node
