"""The files of a model's folder, as transformers names and chooses them."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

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
