"""The architectures that run in our own kernels, with the same bits on every machine."""

from mcg.models.compiled._gpt2 import GPT2
from mcg.models.compiled._llama import Llama

__all__: list[str] = []
