"""The Llama architecture (Touvron et al., 2023), compiled.

It differs from GPT-2 in its RMS norm, its rotary position embeddings and its gated MLP. It runs
every Llama with 8-bit weights, and exact ones that were unpacked from a GGUF file.
"""

from typing import Any

import numpy as np

from mcg._portable import Floats, exp, kernel, total
from mcg.priors.models._tensors import Tensors
from mcg.priors.models.compiled._layers import Block, Layers, Norm, Pack, Projection
from mcg.priors.models.compiled._linear import Linear, Weights
from mcg.priors.models.compiled._network import CompiledLM, changed_setting
from mcg.priors.models.compiled._rotary import (
    ROPE_TYPES,
    platform_rotations,
    portable_rotations,
    rope_settings,
    rotate,
)

# The output layer. A file leaves it out if it is tied to the embedding.
_HEAD = "lm_head.weight"
# A model that changes one of these settings is left to transformers.
_DEFAULT_SETTINGS = {"hidden_act": "silu", "attention_bias": False, "mlp_bias": False}
# A config.json must give these sizes.
_SIZES = ("hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers")


class Llama(CompiledLM):
    """Settings that a config.json may leave out take the defaults of transformers."""

    def __init__(self, layers: Layers, config: dict[str, Any]) -> None:
        super().__init__(layers, config)
        self._heads, key_heads, head_width = _head_sizes(config)
        self._epsilon = float(config.get("rms_norm_eps", 1e-6))
        self._rotated_heads = self._heads + key_heads
        rotations = portable_rotations if self.is_int8 else platform_rotations
        self._cosines, self._sines = rotations(
            rope_settings(config), head_width, self.context_length
        )

    @staticmethod
    def unsupported(config: dict[str, Any]) -> str | None:
        if rope_settings(config)["rope_type"] not in ROPE_TYPES:
            return "rope_type"
        return changed_setting(config, _DEFAULT_SETTINGS)

    @staticmethod
    def read_layers(tensors: Tensors, config: dict[str, Any], pack: Pack) -> Layers:
        for key in _SIZES:
            if not isinstance(config.get(key), int) or config[key] < 1:
                raise ValueError(f"its {key} must be a positive integer, not {config.get(key)!r}")
        heads, key_heads, head_width = _head_sizes(config)
        queries, keys = heads * head_width, key_heads * head_width
        width, hidden = config["hidden_size"], config["intermediate_size"]

        def norm(name: str) -> Norm:
            return (tensors.read(f"{name}.weight", width),)

        def side_by_side(stem: str, rows: int, **columns: int) -> Projection:
            parts = [
                tensors.read(f"{stem}.{name}_proj.weight", count, rows)
                for name, count in columns.items()
            ]
            return pack(np.concatenate(parts).T, None)

        def block(name: str) -> Block:
            return Block(
                attention_norm=norm(f"{name}.input_layernorm"),
                qkv=side_by_side(f"{name}.self_attn", width, q=queries, k=keys, v=keys),
                output=side_by_side(f"{name}.self_attn", queries, o=width),
                mlp_norm=norm(f"{name}.post_attention_layernorm"),
                up=side_by_side(f"{name}.mlp", width, gate=hidden, up=hidden),
                down=side_by_side(f"{name}.mlp", hidden, down=width),
            )

        embedding = head = tensors.read("model.embed_tokens.weight", None, width)
        if _HEAD in tensors.names or not config.get("tie_word_embeddings"):
            head = tensors.read(_HEAD, *embedding.shape)
        depths = range(config["num_hidden_layers"])
        return Layers(
            embedding=Linear.of(embedding.T),
            positions=np.zeros((0, width), np.float32),
            blocks=tuple(block(f"model.layers.{depth}") for depth in depths),
            final_norm=norm("model.norm"),
            head=None if np.array_equal(head, embedding) else Linear.of(head.T),
            digests=tensors.digests(),
        )

    @staticmethod
    def _positions(layers: Layers, config: dict[str, Any]) -> int:
        return config.get("max_position_embeddings", 2048)

    def _rotate(self, qkv: Floats, positions: list[int]) -> None:
        rotate(qkv, self._cosines[positions], self._sines[positions], self._rotated_heads)

    def _norm(self, hidden: Floats, weights: Norm) -> Floats:
        return _rms_norm(hidden, weights[0], self._epsilon)

    def _activate(self, wide: Floats) -> Floats:
        return _gated_silu(wide)


def _head_sizes(config: dict[str, Any]) -> tuple[int, int, int]:
    """Return the number of query heads, the number of key heads, and the width of each."""
    heads = config["num_attention_heads"]
    key_heads = config.get("num_key_value_heads") or heads
    head_width = config.get("head_dim") or config["hidden_size"] // heads
    if heads % key_heads or head_width % 2:
        raise ValueError("its attention heads do not have the sizes of a Llama's")
    return heads, key_heads, head_width


@kernel
def _rms_norm(inputs: Floats, gain: Weights, epsilon: float) -> Floats:
    outputs = np.empty_like(inputs)
    for position, row in enumerate(inputs):
        size = np.sqrt(total(row * row) / len(row) + epsilon)
        for i in range(len(row)):
            outputs[position, i] = row[i] / size * gain[i]
    return outputs


@kernel
def _gated_silu(wide: Floats) -> Floats:
    """The first half of a row gates the second."""
    half = wide.shape[1] // 2
    outputs = np.empty((len(wide), half))
    for position, row in enumerate(wide):
        for i in range(half):
            outputs[position, i] = row[i] / (1.0 + exp(-row[i])) * row[half + i]
    return outputs
