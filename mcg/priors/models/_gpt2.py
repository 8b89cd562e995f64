"""The GPT-2 architecture (Radford et al., 2019), compiled.

It is the paper's prior, and the bundled model is a small one. Unlike transformers' version, its
logits have the same bits on every machine, and it needs no PyTorch.
"""

from typing import Any

import numpy as np

from mcg._portable import Floats, exp, inline_kernel, total
from mcg.priors.models._compiled import (
    Block,
    CompiledLM,
    Layers,
    Norm,
    Pack,
    Projection,
    changed_setting,
)
from mcg.priors.models._files import Tensors
from mcg.priors.models._linear import Linear, Weights

# The output layer. Most files leave it out, as it is tied to the embedding.
_HEAD = "lm_head.weight"
# A model that changes one of these settings is left to transformers.
_DEFAULT_SETTINGS = {
    "scale_attn_weights": True,
    "scale_attn_by_inverse_layer_idx": False,
    "tie_word_embeddings": True,
}
# Transformers takes these for settings that a config.json leaves out.
_OMITTED = {"n_head": 12, "n_layer": 12, "bos_token_id": 50256, "eos_token_id": 50256}
# It also knows four settings by another name, which prevails.
_ALIASES = {
    "hidden_size": "n_embd",
    "max_position_embeddings": "n_positions",
    "num_attention_heads": "n_head",
    "num_hidden_layers": "n_layer",
}
# The factor in the tanh form of GELU, doubled since that is written as a sigmoid.
_TWICE_SQRT_2_OVER_PI = 1.5957691216057308


class GPT2(CompiledLM):
    """Has learned position embeddings, layer norms and GELU."""

    def __init__(self, layers: Layers, config: dict[str, Any]) -> None:
        super().__init__(layers, config)
        self._heads = int(config["n_head"])
        self._epsilon = float(config.get("layer_norm_epsilon", 1e-5))
        if self._heads < 1 or layers.embedding.rows % self._heads:
            raise ValueError("its weights do not have the shapes of a GPT-2 with its n_head")

    @staticmethod
    def standardised(config: dict[str, Any]) -> dict[str, Any]:
        omitted = {key: value for key, value in _OMITTED.items() if key not in config}
        renamed = {key: config[alias] for alias, key in _ALIASES.items() if alias in config}
        return config | omitted | renamed

    def misfit(self, config: dict[str, Any]) -> str | None:
        positions, width = self.layers.positions.shape
        sizes = {"vocab_size": self.size, "n_positions": positions, "n_embd": width}
        if any(
            block.up.columns != (config.get("n_inner") or 4 * width) for block in self.layers.blocks
        ):
            return "n_inner"
        return changed_setting(config, sizes)

    @staticmethod
    def unsupported(config: dict[str, Any]) -> str | None:
        if config.get("activation_function", "gelu_new") not in ("gelu_new", "gelu_pytorch_tanh"):
            return "activation_function"
        return changed_setting(config, _DEFAULT_SETTINGS)

    @staticmethod
    def read_layers(tensors: Tensors, config: dict[str, Any], pack: Pack) -> Layers:
        stem = "transformer." if "transformer.wpe.weight" in tensors.names else ""
        positions = tensors.read(f"{stem}wpe.weight", None, None)
        width = positions.shape[1]

        def norm(name: str) -> Norm:
            return tensors.read(f"{name}.weight", width), tensors.read(f"{name}.bias", width)

        def linear(name: str, rows: int, columns: int | None) -> Projection:
            weight = tensors.read(f"{name}.weight", rows, columns)
            return pack(weight, tensors.read(f"{name}.bias", weight.shape[1]))

        def block(name: str) -> Block:
            up = linear(f"{name}.mlp.c_fc", width, None)
            return Block(
                attention_norm=norm(f"{name}.ln_1"),
                qkv=linear(f"{name}.attn.c_attn", width, 3 * width),
                output=linear(f"{name}.attn.c_proj", width, width),
                mlp_norm=norm(f"{name}.ln_2"),
                up=up,
                down=linear(f"{name}.mlp.c_proj", up.columns, width),
            )

        # As in transformers, a stored head counts even if the settings call it tied.
        embedding_name = f"{stem}wte.weight" if f"{stem}wte.weight" in tensors.names else _HEAD
        embedding = tensors.read(embedding_name, None, width)
        head = tensors.read(_HEAD, *embedding.shape) if _HEAD in tensors.names else embedding
        return Layers(
            embedding=Linear.of(embedding.T),
            positions=positions,
            blocks=tuple(block(f"{stem}h.{depth}") for depth in range(config["n_layer"])),
            final_norm=norm(f"{stem}ln_f"),
            head=None if np.array_equal(head, embedding) else Linear.of(head.T),
            digests=tensors.digests(),
        )

    @staticmethod
    def _positions(layers: Layers, config: dict[str, Any]) -> int:
        return len(layers.positions)

    def _embed(self, tokens: list[int], positions: list[int]) -> Floats:
        return super()._embed(tokens, positions) + self.layers.positions[positions]

    def _norm(self, hidden: Floats, weights: Norm) -> Floats:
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
