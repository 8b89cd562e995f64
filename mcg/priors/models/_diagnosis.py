"""Naming the real cause when a model's files cannot be loaded."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from mcg.priors.models._model_files import ADAPTER_CONFIG, CONFIG, tensor_names, weight_files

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


_ignores_adapters = ContextVar("ignores_adapters", default=False)


class UnusableModelError(Exception):
    """A model cannot be a prior. The text says why, and follows the model's name."""


@contextmanager
def ignoring_adapters() -> Iterator[None]:
    """Load a base model although an adapter lies beside it, as releases up to 0.3 did.

    It is for reading what those releases sent. A message's check shows whether that was right.
    """
    token = _ignores_adapters.set(True)
    try:
        yield
    finally:
        _ignores_adapters.reset(token)


def listing_fault(names: Collection[str]) -> str | None:
    """Say why a folder or repository holds no usable model, if its files' names show that."""
    has_weights = any(
        name.endswith(".safetensors") and not name.startswith("adapter_") for name in names
    )
    has_model = CONFIG in names and has_weights
    if ADAPTER_CONFIG in names and not (has_model and _ignores_adapters.get()):
        return _ADAPTER_FAULT
    if has_model:
        return None
    if gguf_files := sorted(name for name in names if name.endswith(".gguf")):
        return f"it holds GGUF files, so give the path of one on disk, such as {gguf_files[0]}"
    if CONFIG not in names:
        return "the folder has no config.json"
    return "the folder has no .safetensors weights, and pickled ones are never read"


def folder_fault(folder: Path) -> str | None:
    """Do the same for a folder on disk, which may hold its models one level down."""
    inner = sorted(config.parent for config in folder.glob(f"*/{CONFIG}"))
    fault = listing_fault([path.name for path in folder.iterdir() if path.is_file()])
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
