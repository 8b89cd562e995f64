"""Telling from a model's settings alone that transformers cannot run it as a language model."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
import transformers
from transformers.models.auto.configuration_auto import CONFIG_MAPPING_NAMES
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from mcg.priors.models._diagnosis import UnusableModelError
from mcg.priors.models._model_files import CONFIG, setting
from mcg.priors.models._pretrained import quietly

# The classes that predict tokens have one of these in their names.
_PREDICTING_CLASSES = ("LM", "Generation", "PreTraining")
# Transformers keeps weights of these quantisations packed, so they cannot be widened to float64.
_PACKED_FORMATS = ("aqlm", "awq", "bitsandbytes", "exl2", "gptq")


def check_can_run(folder: Path, tensor_names: Callable[[], list[str]] | None = None) -> None:
    """Raise `UnusableModelError` if a folder's config.json rules the model out.

    Args:
        folder: It need not hold the weights yet.
        tensor_names: Lists the weights, to confirm that a model for another task lacks a head.
    """
    config = folder / CONFIG
    family = setting(config, "model_type")
    if not family:
        raise UnusableModelError("its config.json is damaged, or names no model_type")
    if family not in CONFIG_MAPPING_NAMES:
        if setting(config, "auto_map"):
            raise UnusableModelError(f"its architecture, {family}, needs code that is never run")
        raise UnusableModelError(
            f"transformers {transformers.__version__} does not know its architecture, {family}"
        )
    if family not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        kind = "an encoder-decoder model" if setting(config, "is_encoder_decoder") else "a model"
        raise UnusableModelError(
            f"{family} is {kind} that cannot continue a text; give a causal language model, "
            "such as gpt2"
        )
    classes = setting(config, "architectures") or []
    predicts = not classes or any(part in classes[0] for part in _PREDICTING_CLASSES)
    if not predicts and tensor_names and _lacks_head(folder, tensor_names):
        raise UnusableModelError(
            f"it is a {classes[0]}, with no head that predicts tokens; give a causal language "
            "model, such as gpt2"
        )
    method = (setting(config, "quantization_config") or {}).get("quant_method")
    if method in _PACKED_FORMATS:
        raise UnusableModelError(
            f"its weights are quantised with {method}; give an unquantised copy or a GGUF file"
        )


def _lacks_head(folder: Path, tensor_names: Callable[[], list[str]]) -> bool:
    """Say whether the head has weights of its own that are not listed. If unsure, say no."""
    with suppress(Exception):
        with quietly(), torch.device("meta"):
            config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
            model = transformers.AutoModelForCausalLM.from_config(config)
            model.tie_weights()
        shared = set(map(id, model.base_model.parameters()))
        heads = {
            name.partition(".")[0]
            for name, weight in model.named_parameters()
            if id(weight) not in shared
        }
        return bool(heads - {name.partition(".")[0] for name in tensor_names()})
    return False
