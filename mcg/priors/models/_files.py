"""A model's files, as transformers names and chooses them, read without PyTorch.

When they cannot be loaded, the functions that end in `_fault` name the real cause.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import safe_open

# The architecture and its sizes.
CONFIG = "config.json"
# The weights, if they are in one file.
WEIGHTS = "model.safetensors"
# The tokenizer, in the format of the library tokenizers.
TOKENIZER = "tokenizer.json"
# Lists the shards of weights that are split over several files.
INDEX = f"{WEIGHTS}.index.json"
# Marks a fine-tuned adapter, such as LoRA's, which holds only changes to another model's weights.
ADAPTER_CONFIG = "adapter_config.json"

# NumPy's type for each that safetensors names. It has no bfloat16, which is half of a float32.
_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}
# A safetensors file begins with the size of its header, in this many bytes.
_SIZE_BYTES = 8

# Why a folder with an adapter is refused, and what to do.
_ADAPTER_FAULT = (
    f"it holds a fine-tuned adapter ({ADAPTER_CONFIG}), and adapters are not applied; merge it "
    "into its base model with PEFT's merge_and_unload() and save that to a new folder, or give a "
    "copy of the base model alone"
)

# Wrappers that leave a prefix on every weight's name, and the attribute that holds the model.
_WRAPPERS = {"_orig_mod": "torch.compile", "module": "DataParallel or DistributedDataParallel"}
# A clone without Git LFS leaves short text files that begin like this in place of the weights.
_LFS_POINTER = b"version https://git-lfs"
# An error lists at most this many of the models inside a folder.
_SHOWN_FOLDERS = 3


class UnusableModelError(Exception):
    """A model cannot be a prior. The text says why, and follows the model's name."""


def weight_files(folder: Path) -> list[str]:
    """Return the names of the weight files that are loaded, in transformers' order of choice."""
    chosen = setting(folder / CONFIG, "transformers_weights")
    if not chosen:
        chosen = INDEX if (folder / INDEX).is_file() else WEIGHTS
        chosen = WEIGHTS if (folder / WEIGHTS).is_file() else chosen
    return sorted(set((setting(folder / chosen, "weight_map") or {"": chosen}).values()))


def tensor_names(folder: Path) -> list[str]:
    """Return the names of the tensors in those files."""
    names = []
    for file in weight_files(folder):
        with safe_open(folder / file, "numpy") as tensors:
            names += tensors.keys()
    return names


def setting(path: Path, key: str) -> Any:
    """Return a JSON file's entry, or None. A damaged file is left for the loader to report."""
    with suppress(OSError, ValueError, AttributeError):
        if path.suffix == ".json":
            return json.loads(path.read_bytes()).get(key)
    return None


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


def listing_fault(names: Collection[str]) -> str | None:
    """Say why a folder or repository holds no usable model, if its files' names show that."""
    has_weights = any(
        name.endswith(".safetensors") and not name.startswith("adapter_") for name in names
    )
    if ADAPTER_CONFIG in names:
        return _ADAPTER_FAULT
    if CONFIG in names and has_weights:
        return None
    if gguf_files := sorted(name for name in names if name.endswith(".gguf")):
        return f"it holds GGUF files, so give the path of one on disk, such as {gguf_files[0]}"
    if CONFIG not in names:
        return "the folder has no config.json"
    return "the folder has no .safetensors weights, and pickled ones are never read"


def folder_fault(folder: Path, ignored: Collection[str]) -> str | None:
    """Do the same for a folder on disk, which may hold its models one level down."""
    inner = sorted(config.parent for config in folder.glob(f"*/{CONFIG}"))
    fault = listing_fault({path.name for path in folder.iterdir() if path.is_file()} - {*ignored})
    if fault and fault != _ADAPTER_FAULT and inner:
        shown = ", ".join(map(str, inner[:_SHOWN_FOLDERS]))
        return f"{fault}; give one of the models inside it, such as {shown}"
    return fault


def weights_fault(folder: Path) -> str | None:
    """Look for a common reason why a folder's weights failed to load."""
    with suppress(Exception):
        path = folder / weight_files(folder)[0]
        with path.open("rb") as file:
            if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
                return f"{path.name} is a Git LFS pointer; run git lfs pull in the folder"
        names = tensor_names(folder)
        for attribute, wrapper in _WRAPPERS.items():
            if any(attribute in name.split(".") for name in names):
                return (
                    f"its weights' names hold {attribute!r}, as {wrapper} leaves them; save "
                    f"model.{attribute} with save_pretrained()"
                )
        if any("lora_A" in name.split(".") for name in names):
            return "its weights hold an unmerged LoRA adapter; save it after merge_and_unload()"
    return None
