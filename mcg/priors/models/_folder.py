"""Reading a model's folder: in our own kernels if they know the architecture."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from tokenizers import Tokenizer

from mcg.priors.models._cache import cached
from mcg.priors.models._causal_lm import CausalLM
from mcg.priors.models._diagnosis import UnusableModelError, weights_fault
from mcg.priors.models._digests import LARGE_FILE_BYTES, digest_of
from mcg.priors.models._model_files import CONFIG, TOKENIZER, WEIGHTS, tensor_names, weight_files
from mcg.priors.models._tensors import SafetensorsFiles
from mcg.priors.models.compiled import (
    GPT2,
    LAYOUT,
    Layers,
    architecture_of,
    int8_fault,
    map_layers,
    read_layers,
    save_layers,
)


class ModelParts(NamedTuple):
    """What a model's files hold."""

    network: CausalLM
    config: dict[str, Any]
    tokenizer: Tokenizer


def read_folder(folder: Path, int8: bool = False) -> ModelParts:
    """Load a transformers folder, exactly or with its weights rounded to 8 bits."""
    try:
        config = json.loads((folder / CONFIG).read_bytes())
        if int8 and (fault := int8_fault(config)):
            raise UnusableModelError(fault)
        if int8 or _is_exactly_compiled(folder, config):
            network = architecture_of(config)(_layers(folder, config, int8), config)
            return ModelParts(network, config, read_tokenizer(folder))
        return read_with_transformers(folder)
    except Exception as error:  # A library's own error seldom names what the user must change.
        if fault := weights_fault(folder):
            raise UnusableModelError(fault) from error
        from mcg.priors.models._architectures import check_can_run

        check_can_run(folder, lambda: tensor_names(folder))
        raise


def read_with_transformers(path: Path) -> ModelParts:
    """Load a folder or GGUF file of any architecture."""
    from mcg.priors.models._pretrained import load_model
    from mcg.priors.models._transformers import TransformersLM

    network = TransformersLM(load_model(path))
    return ModelParts(network, network.config, read_tokenizer(path))


def needs_no_transformers(folder: Path, int8: bool) -> bool:
    """Say whether `read_folder` reads this one by itself."""
    config = json.loads((folder / CONFIG).read_bytes())
    is_compiled = int8_fault(config) is None if int8 else _is_exactly_compiled(folder, config)
    return is_compiled and (folder / TOKENIZER).is_file()


def _is_exactly_compiled(folder: Path, config: dict[str, Any]) -> bool:
    """Say whether the folder holds a standard GPT-2, in one file of float32 or float16.

    Old trajectories were sent with transformers' logits for any other, so those stay with it.
    """
    return (
        config.get("model_type") == "gpt2"
        and GPT2.unsupported(config) is None
        and (folder / WEIGHTS).is_file()
        and not SafetensorsFiles([folder / WEIGHTS]).dtypes() & {"BF16", "F64"}
    )


def _layers(folder: Path, config: dict[str, Any], int8: bool) -> Layers:
    """Pack the weights. Those of a large model are packed once, and then mapped from the cache."""
    files = [folder / name for name in (weight_files(folder) if int8 else [WEIGHTS])]
    if sum(file.stat().st_size for file in files) < LARGE_FILE_BYTES:
        return read_layers(SafetensorsFiles(files), config, int8)
    digests = list(map(digest_of, files))

    def pack() -> Layers:
        if digests != [digest_of(file, trust_cache=False) for file in files]:
            raise ValueError("its weights have changed though their file's times have not")
        return read_layers(SafetensorsFiles(files), config, int8)

    key = hashlib.sha256(repr((digests, config, int8, LAYOUT)).encode()).hexdigest()
    return cached(f"packed/{key[:32]}", pack, save_layers, map_layers)


def read_tokenizer(path: Path) -> Tokenizer:
    """Load the tokenizer of a folder or GGUF file."""
    if (path / TOKENIZER).is_file():
        return Tokenizer.from_file(str(path / TOKENIZER))
    if path.is_dir() and not any(any(path.glob(n)) for n in ("vocab.*", "*.model", "tekken.json")):
        raise ValueError("the folder has no tokenizer.json")

    from mcg.priors.models._pretrained import load_tokenizer

    return load_tokenizer(path)
