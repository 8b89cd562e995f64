"""Unpacking a GGUF file once, into the user's cache.

Transformers takes far longer to unpack one than a message takes to send.
"""

import json
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import NDArray
from tokenizers import Tokenizer

from mcg.priors.models._cache import cached, digest_of
from mcg.priors.models._causal_lm import agree
from mcg.priors.models._compiled import LAYOUT, CompiledLM, has_layers, map_layers, save_layers
from mcg.priors.models._files import (
    CONFIG,
    TOKENIZER,
    WEIGHTS,
    SafetensorsFiles,
    Tensors,
    UnusableModelError,
)
from mcg.priors.models._folder import (
    ModelParts,
    architecture_of,
    int8_fault,
    read_layers,
    read_with_transformers,
    unsupported_setting,
)

if TYPE_CHECKING:
    from mcg.priors.models._transformers import TransformersLM


# A copy's logits are compared with the original's on a text of this many tokens.
_PROBE_TOKENS = 8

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


def read_gguf(path: Path, int8: bool = False) -> ModelParts:
    """Load a GGUF file, exactly or with its weights rounded to 8 bits."""
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise ValueError("it is neither a model folder nor a GGUF file")
    name = f"gguf/{digest_of(path).hex()[:32]}-{version('transformers')}-{LAYOUT}"
    if int8:
        return cached(f"{name}-int8", partial(_read_int8, path), _save_int8, _load_copy)
    return cached(name, partial(read_with_transformers, path), _save_exact, _load_copy)


def _read_int8(path: Path) -> ModelParts:
    """Only the settings and the tokenizer come from transformers, so no float64 copy is made."""
    from mcg.priors.models._transformers import load_config, load_tokenizer

    config = load_config(path)
    if fault := int8_fault(config):
        raise UnusableModelError(fault)
    layers = read_layers(_GgufTensors(path, config), config, int8=True)
    return ModelParts(architecture_of(config)(layers, config), config, load_tokenizer(path))


def _save_int8(model: ModelParts, folder: Path) -> None:
    save_layers(cast(CompiledLM, model.network).layers, folder)
    (folder / CONFIG).write_text(json.dumps(model.config))
    model.tokenizer.save(str(folder / TOKENIZER))


def _save_exact(original: ModelParts, folder: Path) -> None:
    """Write a copy, packed if it is a standard Llama. One whose logits differ is refused."""
    cast("TransformersLM", original.network).save(folder)
    original.tokenizer.save(str(folder / TOKENIZER))
    config, tensors = (
        json.loads((folder / CONFIG).read_bytes()),
        SafetensorsFiles([folder / WEIGHTS]),
    )
    if (
        config["model_type"] == "llama"
        and unsupported_setting(config) is None
        and config["rope_parameters"]["rope_type"] == "default"
        and tensors.dtypes() == {"F32"}
    ):
        layers = read_layers(tensors, config, int8=False)
        (folder / WEIGHTS).unlink()
        save_layers(layers, folder)
    copy = _load_copy(folder).network
    probe = tuple(range(min(_PROBE_TOKENS, copy.context_length, copy.size)))
    if not agree(*(each.fork().logits(probe, len(probe)) for each in (copy, original.network))):
        raise ValueError("the copy's logits differ")


def _load_copy(folder: Path) -> ModelParts:
    if not has_layers(folder):
        return read_with_transformers(folder)
    config = json.loads((folder / CONFIG).read_bytes())
    network = architecture_of(config)(map_layers(folder), config)
    return ModelParts(network, config, Tokenizer.from_file(str(folder / TOKENIZER)))


class _GgufTensors(Tensors):
    """A GPT-2's or a Llama's tensors, with the names and layouts of a transformers folder.

    They are unpacked one at a time, so that a large model needs little memory.
    """

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        import gguf  # An extra, which reading an unpacked copy does not need.

        self._config, self._dequantize = config, gguf.dequantize
        self._stored = {}
        names = _NAMES[config["model_type"]]
        for tensor in gguf.GGUFReader(path).tensors:
            *block, layer, role = tensor.name.split(".")  # As in blk.0.attn_q.weight.
            name = names.get(layer, layer).format(*block[1:])
            self._stored[f"{name}.{role}"] = tensor
        super().__init__(self._stored.keys())

    def _load(self, name: str) -> NDArray[Any]:
        tensor = self._stored[name]
        values = self._dequantize(tensor.data, tensor.tensor_type)
        if ".c_" in name:  # Transformers keeps GPT-2's layers with a row for each input.
            return values.T
        if name.endswith((".q_proj.weight", ".k_proj.weight")):
            # A rotation pairs neighbours in llama.cpp, and the halves of a head in transformers.
            pairs = values.reshape(-1, self._config["head_dim"] // 2, 2, values.shape[1])
            return pairs.swapaxes(1, 2).reshape(values.shape)
        return values
