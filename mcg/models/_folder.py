"""Reading a model's folder: in our own kernels if they know the architecture."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from tokenizers import Tokenizer

from mcg.models._causal_lm import CausalLM
from mcg.models._diagnosis import UnusableModelError, weights_fault
from mcg.models._model_files import CONFIG, TOKENIZER, tensor_names
from mcg.models.compiled import GPT2


class ModelParts(NamedTuple):
    """What a model's files hold."""

    network: CausalLM
    config: dict[str, Any]
    tokenizer: Tokenizer


def read_folder(folder: Path) -> ModelParts:
    """Load a transformers folder."""
    try:
        config = json.loads((folder / CONFIG).read_bytes())
        if GPT2.supports(folder, config):
            return ModelParts(GPT2(folder, config), config, _tokenizer(folder))
        return read_with_transformers(folder)
    except Exception as error:  # A library's own error seldom names what the user must change.
        if fault := weights_fault(folder):
            raise UnusableModelError(fault) from error
        from mcg.models._architectures import check_can_run

        check_can_run(folder, lambda: tensor_names(folder))
        raise


def read_with_transformers(path: Path) -> ModelParts:
    """Load a folder or GGUF file of any architecture."""
    from mcg.models._pretrained import load_model
    from mcg.models._transformers import TransformersLM

    network = TransformersLM(load_model(path))
    return ModelParts(network, network.config, _tokenizer(path))


def needs_no_transformers(folder: Path) -> bool:
    """Say whether `read_folder` reads this one by itself."""
    config = json.loads((folder / CONFIG).read_bytes())
    return (folder / TOKENIZER).is_file() and GPT2.supports(folder, config)


def _tokenizer(path: Path) -> Tokenizer:
    if (path / TOKENIZER).is_file():
        return Tokenizer.from_file(str(path / TOKENIZER))
    if path.is_dir() and not any(any(path.glob(n)) for n in ("vocab.*", "*.model", "tekken.json")):
        raise ValueError("the folder has no tokenizer.json")

    from mcg.models._pretrained import load_tokenizer

    return load_tokenizer(path)
