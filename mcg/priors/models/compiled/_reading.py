"""From a model's settings and tensors to its architecture and layers."""

from typing import Any

from mcg.priors.models._tensors import Tensors
from mcg.priors.models.compiled._gpt2 import GPT2
from mcg.priors.models.compiled._int8_linear import Int8Linear
from mcg.priors.models.compiled._layers import Layers
from mcg.priors.models.compiled._linear import Linear
from mcg.priors.models.compiled._llama import Llama
from mcg.priors.models.compiled._network import CompiledLM
from mcg.priors.models.compiled._quantising import with_rounded_head

# By the `model_type` of a config.json.
_ARCHITECTURES: dict[str, type[CompiledLM]] = {"gpt2": GPT2, "llama": Llama}


def architecture_of(config: dict[str, Any]) -> type[CompiledLM]:
    """Return the class that runs a model with these settings."""
    return _ARCHITECTURES[config["model_type"]]


def int8_fault(config: dict[str, Any]) -> str | None:
    """Say why a model with these settings cannot have 8-bit weights, if it cannot."""
    family = config.get("model_type")
    if family not in _ARCHITECTURES:
        return f"only GPT-2 and Llama models run in 8 bits, and it is {family}; leave out :int8"
    setting = architecture_of(config).unsupported(config)
    if config.get("quantization_config"):
        setting = "quantization_config"
    return setting and f"its {setting} is not supported in 8 bits; leave out :int8"


def read_layers(tensors: Tensors, config: dict[str, Any], int8: bool) -> Layers:
    """Pack a model's weights. In 8 bits each layer is rounded as it is read, to spare memory."""
    architecture = architecture_of(config)
    layers = architecture.read_layers(tensors, config, Int8Linear.of if int8 else Linear.of)
    return with_rounded_head(architecture(layers, config)) if int8 else layers
