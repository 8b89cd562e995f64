"""The Llama architecture (Touvron et al., 2023), compiled.

It runs the folders that are unpacked from a GGUF file, so that later runs need no PyTorch. It
differs from GPT-2 in its RMS norm, its rotary position embeddings and its gated MLP.
"""

from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open

from mcg.models._model_files import WEIGHTS
from mcg.models.compiled._linear import Linear, Weights
from mcg.models.compiled._network import Block, CompiledLM, tensor_dtypes
from mcg.portable import Floats, exp, kernel, total

# A model that changes one of these settings is left to transformers.
_DEFAULT_SETTINGS = {
    "model_type": "llama",
    "hidden_act": "silu",
    "attention_bias": False,
    "mlp_bias": False,
}


class Llama(CompiledLM):
    """Reads a folder that `supports` accepts. Transformers wrote it, so its shapes fit."""

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        with safe_open(folder / WEIGHTS, "numpy") as file:

            def read(name: str) -> Weights:
                return file.get_tensor(f"model.{name}.weight")

            def projections(stem: str, *names: str) -> Linear:
                return Linear(np.concatenate([read(f"{stem}.{name}_proj") for name in names]).T)

            embedding = self._head = Linear(read("embed_tokens").T)
            if "lm_head.weight" in file.keys():  # noqa: SIM118
                self._head = Linear(file.get_tensor("lm_head.weight").T)
            self._final_norm = (read("norm"),)
            self._blocks = [
                Block(
                    (read(f"layers.{block}.input_layernorm"),),
                    projections(f"layers.{block}.self_attn", "q", "k", "v"),
                    projections(f"layers.{block}.self_attn", "o"),
                    (read(f"layers.{block}.post_attention_layernorm"),),
                    projections(f"layers.{block}.mlp", "gate", "up"),
                    projections(f"layers.{block}.mlp", "down"),
                )
                for block in range(config["num_hidden_layers"])
            ]
        head_width, key_heads = config["head_dim"], config["num_key_value_heads"]
        positions = config["max_position_embeddings"]
        super().__init__(embedding, positions, key_heads * head_width)
        self._heads, self._epsilon = config["num_attention_heads"], float(config["rms_norm_eps"])
        self._rotated_heads = self._heads + key_heads
        periods = config["rope_parameters"]["rope_theta"] ** (
            np.arange(0, head_width, 2) / head_width
        )
        angles = np.outer(np.arange(self.context_length), 1.0 / periods)
        self._cosines, self._sines = np.cos(angles), np.sin(angles)

    @staticmethod
    def supports(folder: Path, config: dict[str, Any]) -> bool:
        """Say whether the folder holds a standard Llama in float32."""
        return (
            all(config.get(key) == default for key, default in _DEFAULT_SETTINGS.items())
            and config["rope_parameters"]["rope_type"] == "default"
            and tensor_dtypes(folder / WEIGHTS) == {"F32"}
        )

    def _rotate(self, qkv: Floats, positions: list[int]) -> None:
        _rotary(qkv, self._cosines[positions], self._sines[positions], self._rotated_heads)

    def _norm(self, hidden: Floats, weights: tuple[Weights, ...]) -> Floats:
        return _rms_norm(hidden, weights[0], self._epsilon)

    def _activate(self, wide: Floats) -> Floats:
        return _gated_silu(wide)


@kernel
def _rms_norm(inputs: Floats, gain: Weights, epsilon: float) -> Floats:
    outputs = np.empty_like(inputs)
    for position, row in enumerate(inputs):
        size = np.sqrt(total(row * row) / len(row) + epsilon)
        for i in range(len(row)):
            outputs[position, i] = row[i] / size * gain[i]
    return outputs


@kernel
def _rotary(projected: Floats, cosines: Floats, sines: Floats, heads: int) -> None:
    """Encode each row's position in its first `heads` heads, which are the queries and keys."""
    half = cosines.shape[1]
    for position, row in enumerate(projected):
        for start in range(0, 2 * half * heads, 2 * half):
            for i in range(half):
                x, y = row[start + i], row[start + half + i]
                row[start + i] = x * cosines[position, i] - y * sines[position, i]
                row[start + half + i] = y * cosines[position, i] + x * sines[position, i]


@kernel
def _gated_silu(wide: Floats) -> Floats:
    """The first half of a row gates the second."""
    half = wide.shape[1] // 2
    outputs = np.empty((len(wide), half))
    for position, row in enumerate(wide):
        for i in range(half):
            outputs[position, i] = row[i] / (1.0 + exp(-row[i])) * row[half + i]
    return outputs
