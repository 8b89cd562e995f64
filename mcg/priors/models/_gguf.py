"""Unpacking a GGUF file once, into the user's cache.

Transformers takes far longer to unpack one than a message takes to send.
"""

import json
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, cast

from tokenizers import Tokenizer

from mcg.priors.models._cache import cached
from mcg.priors.models._causal_lm import agree
from mcg.priors.models._diagnosis import UnusableModelError
from mcg.priors.models._digests import digest_of
from mcg.priors.models._folder import ModelParts, read_with_transformers
from mcg.priors.models._model_files import CONFIG, TOKENIZER, WEIGHTS
from mcg.priors.models._tensors import SafetensorsFiles
from mcg.priors.models.compiled import (
    LAYOUT,
    CompiledLM,
    Llama,
    architecture_of,
    has_layers,
    int8_fault,
    map_layers,
    read_layers,
    save_layers,
)

if TYPE_CHECKING:
    from mcg.priors.models._transformers import TransformersLM

# A copy's logits are compared with the original's on a text of this many tokens.
_PROBE_TOKENS = 8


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
    from mcg.priors.models._pretrained import load_config, load_tokenizer

    config = load_config(path)
    if fault := int8_fault(config):
        raise UnusableModelError(fault)
    from mcg.priors.models._gguf_tensors import GgufTensors

    layers = read_layers(GgufTensors(path, config), config, int8=True)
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
        and Llama.unsupported(config) is None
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
