"""The tensors of a GGUF file, unpacked one at a time, so that a large model needs little memory."""

from pathlib import Path
from typing import Any

import gguf
from numpy.typing import NDArray

from mcg.priors.models._tensors import Tensors

# Transformers' name for each of llama.cpp's, without `.weight` or `.bias`. {} is a block's number.
_NAMES = {
    "gpt2": {
        "token_embd": "wte",
        "position_embd": "wpe",
        "output_norm": "ln_f",
        "output": "lm_head",
        "attn_norm": "h.{}.ln_1",
        "attn_qkv": "h.{}.attn.c_attn",
        "attn_output": "h.{}.attn.c_proj",
        "ffn_norm": "h.{}.ln_2",
        "ffn_up": "h.{}.mlp.c_fc",
        "ffn_down": "h.{}.mlp.c_proj",
    },
    "llama": {
        "token_embd": "model.embed_tokens",
        "output_norm": "model.norm",
        "output": "lm_head",
        "attn_norm": "model.layers.{}.input_layernorm",
        "attn_q": "model.layers.{}.self_attn.q_proj",
        "attn_k": "model.layers.{}.self_attn.k_proj",
        "attn_v": "model.layers.{}.self_attn.v_proj",
        "attn_output": "model.layers.{}.self_attn.o_proj",
        "ffn_norm": "model.layers.{}.post_attention_layernorm",
        "ffn_gate": "model.layers.{}.mlp.gate_proj",
        "ffn_up": "model.layers.{}.mlp.up_proj",
        "ffn_down": "model.layers.{}.mlp.down_proj",
    },
}


class GgufTensors(Tensors):
    """A GPT-2's or a Llama's tensors, with the names and layouts of a transformers folder."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self._config = config
        self._stored = {}
        names = _NAMES[config["model_type"]]
        for tensor in gguf.GGUFReader(path).tensors:
            *block, layer, role = tensor.name.split(".")  # As in blk.0.attn_q.weight.
            name = names.get(layer, layer).format(*block[1:])
            self._stored[f"{name}.{role}"] = tensor
        super().__init__(self._stored.keys())

    def _load(self, name: str) -> NDArray[Any]:
        tensor = self._stored[name]
        values = gguf.dequantize(tensor.data, tensor.tensor_type)
        if ".c_" in name:  # Transformers keeps GPT-2's layers with a row for each input.
            return values.T
        if name.endswith((".q_proj.weight", ".k_proj.weight")):
            # A rotation pairs neighbours in llama.cpp, and the halves of a head in transformers.
            pairs = values.reshape(-1, self._config["head_dim"] // 2, 2, values.shape[1])
            return pairs.swapaxes(1, 2).reshape(values.shape)
        return values
