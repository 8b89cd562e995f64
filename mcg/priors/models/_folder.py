"""Reading a model's folder: in our kernels if they follow its settings, or else in transformers.

A compiled model's logits are those of one pass of transformers over the same text.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from tokenizers import Tokenizer

from mcg.priors.models._cache import LARGE_FILE_BYTES, cached, digest_of
from mcg.priors.models._causal_lm import CausalLM
from mcg.priors.models._compiled import (
    LAYOUT,
    CompiledLM,
    Layers,
    changed_setting,
    map_layers,
    save_layers,
)
from mcg.priors.models._files import (
    CONFIG,
    TOKENIZER,
    WEIGHTS,
    SafetensorsFiles,
    Tensors,
    UnusableModelError,
    tensor_names,
    weight_files,
    weights_fault,
)
from mcg.priors.models._gpt2 import GPT2
from mcg.priors.models._int8 import Int8Linear
from mcg.priors.models._linear import Linear
from mcg.priors.models._llama import Llama
from mcg.priors.models._tokenizer import read_tokenizer

# By the `model_type` of a config.json.
_ARCHITECTURES: dict[str, type[CompiledLM]] = {"gpt2": GPT2, "llama": Llama}

# Transformers obeys these in any architecture, and no compiled one does.
_UNCOMPILED_SETTINGS = ("quantization_config", "per_layer_config", "configuration_files")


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
        if not is_compiled(folder, config, int8):
            return read_with_transformers(folder)
        config = architecture_of(config).standardised(config)
        network = compiled_network(folder, config, int8)
        if setting := network.misfit(config):
            raise UnusableModelError(f"its {setting} does not fit the model's weights")
        return ModelParts(network, config, read_tokenizer(folder))
    except Exception as error:  # A library's own error seldom names what the user must change.
        if fault := weights_fault(folder):
            raise UnusableModelError(fault) from error
        from mcg.priors.models._transformers import check_can_run

        check_can_run(folder, lambda: tensor_names(folder))
        raise


def read_with_transformers(path: Path) -> ModelParts:
    """Load a folder or GGUF file of any architecture."""
    from mcg.priors.models._transformers import TransformersLM, load_model

    network = TransformersLM(load_model(path))
    return ModelParts(network, network.config, read_tokenizer(path))


def needs_no_transformers(folder: Path, int8: bool) -> bool:
    """Say whether `read_folder` reads this one by itself."""
    config = json.loads((folder / CONFIG).read_bytes())
    return is_compiled(folder, config, int8) and (folder / TOKENIZER).is_file()


def is_compiled(folder: Path, config: dict[str, Any], int8: bool) -> bool:
    """Say whether our kernels run a folder that has these settings.

    Of exact models, they run a standard GPT-2 in one file of float32 or float16. Stored
    trajectories rest on transformers' logits for any other, so those stay with it.
    """
    if int8:
        return int8_fault(config) is None
    return (
        config.get("model_type") == "gpt2"
        and unsupported_setting(config) is None
        and config.get("transformers_weights") in (None, WEIGHTS)
        and (folder / WEIGHTS).is_file()
        and not SafetensorsFiles([folder / WEIGHTS]).dtypes() & {"BF16", "F64"}
    )


def int8_fault(config: dict[str, Any]) -> str | None:
    """Say why a model with these settings cannot have 8-bit weights, if it cannot."""
    family = config.get("model_type")
    if family not in _ARCHITECTURES:
        return f"only GPT-2 and Llama models run in 8 bits, and it is {family}; leave out :int8"
    setting = unsupported_setting(config)
    return setting and f"its {setting} is not supported in 8 bits; leave out :int8"


def unsupported_setting(config: dict[str, Any]) -> str | None:
    """Return the name of a GPT-2's or Llama's setting that only transformers follows, if any."""
    return (
        next(filter(config.get, _UNCOMPILED_SETTINGS), None)
        or changed_setting(config, {"is_causal": True})
        or architecture_of(config).unsupported(config)
    )


def compiled_network(folder: Path, config: dict[str, Any], int8: bool) -> CompiledLM:
    """Pack the weights. Those of a large model are packed once, and then mapped from the cache."""
    architecture = architecture_of(config)
    files = [folder / name for name in (weight_files(folder) if int8 else [WEIGHTS])]
    if sum(file.stat().st_size for file in files) < LARGE_FILE_BYTES:
        return architecture(read_layers(SafetensorsFiles(files), config, int8), config)
    digests = list(map(digest_of, files))

    def pack() -> Layers:
        if digests != [digest_of(file, trust_cache=False) for file in files]:
            raise ValueError("its weights have changed though their file's times have not")
        return read_layers(SafetensorsFiles(files), config, int8)

    key = hashlib.sha256(repr((digests, config, int8, LAYOUT)).encode()).hexdigest()
    return architecture(cached(f"packed/{key[:32]}", pack, save_layers, map_layers), config)


def architecture_of(config: dict[str, Any]) -> type[CompiledLM]:
    """Return the class that runs a model with these settings."""
    return _ARCHITECTURES[config["model_type"]]


def read_layers(tensors: Tensors, config: dict[str, Any], int8: bool) -> Layers:
    """Pack a model's weights. In 8 bits each layer is rounded as it is read, to spare memory."""
    architecture = architecture_of(config)
    layers = architecture.read_layers(tensors, config, Int8Linear.of if int8 else Linear.of)
    return architecture(layers, config).with_rounded_head() if int8 else layers
