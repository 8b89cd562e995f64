"""The GPT-2 architecture (Radford et al., 2019), compiled.

It is the paper's prior, and the bundled model is a small one. Unlike transformers' version, its
logits have the same bits on every machine, and it needs no PyTorch.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from safetensors import safe_open

from mcg.models._model_files import WEIGHTS
from mcg.models.compiled._linear import Linear, Weights
from mcg.models.compiled._network import Block, CompiledLM, tensor_dtypes
from mcg.portable import Floats, exp, inline_kernel, total

# The output layer. Most files leave it out, as it is tied to the embedding.
_HEAD = "lm_head.weight"
# A model that changes one of these settings is left to transformers.
_DEFAULT_SETTINGS = {
    "scale_attn_weights": True,
    "scale_attn_by_inverse_layer_idx": False,
    "tie_word_embeddings": True,
}
# The factor in the tanh form of GELU, doubled since that is written as a sigmoid.
_TWICE_SQRT_2_OVER_PI = 1.5957691216057308


class GPT2(CompiledLM):
    """Reads a transformers folder that `supports` accepts."""

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        with safe_open(folder / WEIGHTS, "numpy") as file:
            names = file.keys()
            self._file = folder / WEIGHTS
            self._tensor_names: set[str] = set()
            stem = "transformer." if "transformer.wpe.weight" in names else ""

            def read(name: str, *shape: int | None) -> Weights:
                name = name if name == _HEAD else stem + name
                self._tensor_names.add(name)
                weights = np.asarray(file.get_tensor(name), np.float32)
                _require(weights.ndim == len(shape))
                for wanted, found in zip(shape, weights.shape, strict=True):
                    _require(wanted in (found, None))
                return weights

            def norm(name: str) -> tuple[Weights, Weights]:
                return read(f"{name}.weight", width), read(f"{name}.bias", width)

            def linear(name: str, rows: int, columns: int | None) -> Linear:
                weight = read(f"{name}.weight", rows, columns)
                return Linear(weight, read(f"{name}.bias", weight.shape[1]))

            def block(name: str) -> Block:
                up = linear(f"{name}.mlp.c_fc", width, None)
                return Block(
                    attention_norm=norm(f"{name}.ln_1"),
                    qkv=linear(f"{name}.attn.c_attn", width, 3 * width),
                    output=linear(f"{name}.attn.c_proj", width, width),
                    mlp_norm=norm(f"{name}.ln_2"),
                    up=up,
                    down=linear(f"{name}.mlp.c_proj", up.shape[1], width),
                )

            self._positions = read("wpe.weight", None, None)
            width = self._positions.shape[1]
            # As in transformers, a stored head counts even if the settings call it tied.
            embedding = read("wte.weight" if f"{stem}wte.weight" in names else _HEAD, None, width)
            tied = self._head = Linear(embedding.T)
            if _HEAD in names:
                head = read(_HEAD, *embedding.shape)
                if (head != embedding).any():
                    self._head = Linear(head.T)
            self._final_norm = norm("ln_f")
            self._blocks = [block(f"h.{depth}") for depth in range(config["n_layer"])]
        super().__init__(tied, len(self._positions), width)
        self._heads = int(config["n_head"])
        self._epsilon = float(config.get("layer_norm_epsilon", 1e-5))
        _require(self._heads > 0 and width % self._heads == 0)

    @staticmethod
    def supports(folder: Path, config: dict[str, Any]) -> bool:
        """Say whether the folder holds a standard GPT-2, in one file of float32 or float16."""
        return (
            config.get("model_type") == "gpt2"
            and config.get("activation_function", "gelu_new") in ("gelu_new", "gelu_pytorch_tanh")
            and all(
                config.get(key, default) == default for key, default in _DEFAULT_SETTINGS.items()
            )
            and (folder / WEIGHTS).is_file()
            and not tensor_dtypes(folder / WEIGHTS) & {"BF16", "F64"}
        )

    def tensors(self) -> Iterator[np.ndarray]:
        with safe_open(self._file, "numpy") as file:
            yield from map(file.get_tensor, self._tensor_names)

    def as_format_1(self) -> Self:
        """Format 1 predicts with the embedding, whatever head is stored."""
        if self._head is self._embedding:
            return self
        other = self.fork()
        other._head = self._embedding  # noqa: SLF001
        other._original = other  # noqa: SLF001
        return other

    def _embed(self, tokens: list[int], positions: list[int]) -> Floats:
        return super()._embed(tokens, positions) + self._positions[positions]

    def _norm(self, hidden: Floats, weights: tuple[Weights, ...]) -> Floats:
        gain, bias = weights
        normed = hidden.copy()
        _layer_norm(normed, gain, bias, self._epsilon)
        return normed

    def _activate(self, wide: Floats) -> Floats:
        flat = wide.ravel()
        _gelu(flat)
        return flat.reshape(wide.shape)


@inline_kernel
def _layer_norm(rows: Floats, gain: Weights, bias: Weights, epsilon: float) -> None:
    """Standardise each row of shape (positions, width) in place, then scale and shift it."""
    for position in range(len(rows)):
        row = rows[position]
        mean, squares = total(row) / len(row), 0.0
        for i in range(len(row)):
            squares += (row[i] - mean) * (row[i] - mean)
        standard_deviation = np.sqrt(squares / len(row) + epsilon)
        for i in range(len(row)):
            row[i] = (row[i] - mean) / standard_deviation * gain[i] + bias[i]


@inline_kernel
def _gelu(values: Floats) -> None:
    """The tanh form, written as a sigmoid. It works in place, on shape (n,)."""
    for i in range(len(values)):
        x = values[i]
        values[i] = x / (1.0 + exp(-_TWICE_SQRT_2_OVER_PI * (x + 0.044715 * x * x * x)))


def _require(fitting: bool) -> None:
    """Compiled code does not check its indices, so a damaged file must stop here."""
    if not fitting:
        raise ValueError("its weights do not have the shapes of a GPT-2")
