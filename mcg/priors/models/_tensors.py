"""Reading a model's tensors one at a time, by transformers' names and without PyTorch."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import safe_open

# NumPy's type for each that safetensors names. It has no bfloat16, which is half of a float32.
_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}
# A safetensors file begins with the size of its header, in this many bytes.
_SIZE_BYTES = 8


class Tensors(ABC):
    """A model's tensors. It remembers a hash of each one that is read.

    Attributes:
        names: Of all that there are.
    """

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self._digests: set[str] = set()

    def read(self, name: str, *shape: int | None) -> NDArray[np.float32]:
        """Return a tensor in float32. A size of None in its `shape` may be any.

        Compiled code does not check its indices, so a damaged file must stop here.
        """
        if name not in self.names:
            raise ValueError(f"its weights lack {name}")
        tensor = np.ascontiguousarray(self._load(name), np.float32)
        sizes = zip(shape, tensor.shape, strict=False)
        if tensor.ndim != len(shape) or any(wanted not in (size, None) for wanted, size in sizes):
            raise ValueError(f"{name} has the shape {tensor.shape}, which does not fit the model")
        self._digests.add(digest_of_values(tensor).hex())
        return tensor

    def digests(self) -> tuple[str, ...]:
        """Return the distinct hashes of what has been read, sorted."""
        return tuple(sorted(self._digests))

    @abstractmethod
    def _load(self, name: str) -> NDArray[Any]: ...


class SafetensorsFiles(Tensors):
    """The tensors in one or more safetensors files."""

    def __init__(self, paths: list[Path]) -> None:
        self._places: dict[str, tuple[Path, int, dict[str, Any]]] = {}
        for path in paths:
            with safe_open(path, "numpy") as checked, path.open("rb") as file:
                size = int.from_bytes(file.read(_SIZE_BYTES), "little")
                header = json.loads(file.read(size))
                for tensor in checked.keys():  # noqa: SIM118
                    self._places[tensor] = path, file.tell(), header[tensor]
        super().__init__(self._places.keys())

    def dtypes(self) -> set[str]:
        """Return the types of all the tensors, such as "F32"."""
        return {entry["dtype"] for _, _, entry in self._places.values()}

    def _load(self, name: str) -> NDArray[Any]:
        path, header_end, entry = self._places[name]
        if entry["dtype"] not in _DTYPES:
            raise ValueError(f"{name} holds {entry['dtype']} values; give an unquantised copy")
        dtype = np.dtype(_DTYPES[entry["dtype"]])
        start, stop = entry["data_offsets"]
        values = np.fromfile(path, dtype, (stop - start) // dtype.itemsize, "", header_end + start)
        if entry["dtype"] == "BF16":
            values = (values.astype(np.uint32) << 16).view(np.float32)
        return values.reshape(entry["shape"])


def digest_of_values(tensor: NDArray[Any]) -> bytes:
    """Hash a tensor in float32, unless that would round it."""
    narrow = np.ascontiguousarray(tensor, "<f4")
    if tensor.dtype.itemsize > narrow.dtype.itemsize and not np.array_equal(narrow, tensor):
        return hashlib.sha256(np.ascontiguousarray(tensor, "<f8").data).digest()
    return hashlib.sha256(narrow.data).digest()
