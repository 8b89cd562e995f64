"""The architectures that run in our own kernels, exactly or with 8-bit weights."""

from mcg.priors.models.compiled._gpt2 import GPT2
from mcg.priors.models.compiled._layers import Layers
from mcg.priors.models.compiled._llama import Llama
from mcg.priors.models.compiled._network import CompiledLM
from mcg.priors.models.compiled._packed import LAYOUT, has_layers, map_layers, save_layers
from mcg.priors.models.compiled._reading import architecture_of, int8_fault, read_layers

__all__: list[str] = []
