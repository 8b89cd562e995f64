"""The Llama architecture (Touvron et al., 2023), compiled.

It differs from GPT-2 in its RMS norm, its gated MLP and its rotary position embeddings (Su et al.,
2021), which turn pairs of a head's numbers by angles. It runs every Llama with 8-bit weights, and
exact ones that were unpacked from a GGUF file.
"""

import math
from typing import Any

import numpy as np

from mcg._portable import Floats, exp, kernel, log2, total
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

# The output layer. A file leaves it out if it is tied to the embedding.
_HEAD = "lm_head.weight"
# A model that changes one of these settings is left to transformers.
_DEFAULT_SETTINGS = {"hidden_act": "silu", "attention_bias": False, "mlp_bias": False}
# Transformers takes these for settings that a config.json leaves out.
_OMITTED = {"bos_token_id": 1, "eos_token_id": 2}
# And this for `max_position_embeddings`.
_POSITIONS = 2048
# Llama 3's context before it was tuned for a longer one.
_ORIGINAL_LENGTH = "original_max_position_embeddings"
# A config.json must give these sizes.
_SIZES = ("hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers")

# The ways of scaling the frequencies that are implemented, by transformers' names.
_ROPE_TYPES = ("default", "linear", "llama3")
_LN_2 = 0.6931471805599453
# The Taylor series of e**(ix) has this many terms, which is exact to 1e-16 for x up to pi.
_TERMS = 30


class Llama(CompiledLM):
    """Settings that a config.json may leave out take the defaults of transformers."""

    def __init__(self, layers: Layers, config: dict[str, Any]) -> None:
        super().__init__(layers, config)
        self._heads, key_heads, head_width = _head_sizes(config)
        self._epsilon = float(config.get("rms_norm_eps", 1e-6))
        self._rotated_heads = self._heads + key_heads
        rotations = _portable_rotations if self.is_int8 else _platform_rotations
        self._cosines, self._sines = rotations(
            _rope_settings(config), head_width, self.context_length
        )

    @staticmethod
    def standardised(config: dict[str, Any]) -> dict[str, Any]:
        config = config | {key: value for key, value in _OMITTED.items() if key not in config}
        rope = _rope_settings(config)
        inner = rope.get(_ORIGINAL_LENGTH, config.get("max_position_embeddings", _POSITIONS))
        length = config.get(_ORIGINAL_LENGTH, inner)
        if rope["rope_type"] == "llama3" and length != rope.get(_ORIGINAL_LENGTH):
            config |= {"rope_scaling": None, "rope_parameters": rope | {_ORIGINAL_LENGTH: length}}
        return config

    def misfit(self, config: dict[str, Any]) -> str | None:
        rope = _rope_settings(config)
        if any(isinstance(value, dict) for value in rope.values()):  # One for each kind of layer.
            return "rope_parameters"
        share = rope.get("partial_rotary_factor", config.get("partial_rotary_factor"))
        if rope["rope_type"] != "default" and share not in (None, 1):  # Whole heads are rotated.
            return "partial_rotary_factor"
        return changed_setting(config, {"vocab_size": self.size})

    @staticmethod
    def unsupported(config: dict[str, Any]) -> str | None:
        if _rope_settings(config)["rope_type"] not in _ROPE_TYPES:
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
        return config.get("max_position_embeddings", _POSITIONS)

    def _rotate(self, qkv: Floats, positions: list[int]) -> None:
        _rotate_heads(qkv, self._cosines[positions], self._sines[positions], self._rotated_heads)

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


def _rope_settings(config: dict[str, Any]) -> dict[str, Any]:
    """Return `rope_parameters` as transformers 5 has them, from a config.json of any age."""
    stated = config.get("rope_scaling") or config.get("rope_parameters") or {}
    older = {
        "rope_theta": config.get("rope_theta", 1e4),
        "rope_type": stated.get("type", "default"),
    }
    return older | stated


def _platform_rotations(rope: dict[str, Any], width: int, positions: int) -> tuple[Floats, Floats]:
    """Return unscaled cosines and sines, of shape (positions, width / 2), as exact Llamas use."""
    periods = rope["rope_theta"] ** (np.arange(0, width, 2) / width)
    angles = np.outer(np.arange(positions), 1.0 / periods)
    return np.cos(angles), np.sin(angles)


def _portable_rotations(rope: dict[str, Any], width: int, positions: int) -> tuple[Floats, Floats]:
    """Return them for any of `_ROPE_TYPES`, with the same bits on every machine."""
    log_theta = log2(float(rope["rope_theta"])) * _LN_2
    frequencies = np.array([exp(-log_theta * index / width) for index in range(0, width, 2)])
    angles = np.outer(np.arange(positions), _scaled(frequencies, rope))
    angles -= math.tau * np.rint(angles / math.tau)
    cosines, sines = np.ones_like(angles), np.zeros_like(angles)
    for power in range(_TERMS, 0, -1):  # Horner's rule, on the real and the imaginary part.
        cosines, sines = 1.0 - sines * angles / power, cosines * angles / power
    return cosines, sines


def _scaled(frequencies: Floats, rope: dict[str, Any]) -> Floats:
    """Slow the frequencies down, as a model that was tuned for a longer context expects."""
    if rope["rope_type"] == "default":
        return frequencies
    slowed = frequencies / rope["factor"]
    if rope["rope_type"] == "linear":
        return slowed
    # Llama 3 keeps those that turn often within its original context, and blends those between.
    turns = frequencies * rope["original_max_position_embeddings"] / math.tau
    low, high = rope["low_freq_factor"], rope["high_freq_factor"]
    kept = np.clip((turns - low) / (high - low), 0.0, 1.0)
    return kept * frequencies + (1.0 - kept) * slowed


@kernel
def _rotate_heads(projected: Floats, cosines: Floats, sines: Floats, heads: int) -> None:
    """Encode each row's position in its first `heads` heads, which are the queries and keys."""
    half = cosines.shape[1]
    for position, row in enumerate(projected):
        for start in range(0, 2 * half * heads, 2 * half):
            for i in range(half):
                x, y = row[start + i], row[start + half + i]
                row[start + i] = x * cosines[position, i] - y * sines[position, i]
                row[start + half + i] = y * cosines[position, i] + x * sines[position, i]
