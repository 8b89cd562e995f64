"""Any causal language model that is not compiled, run by transformers wholly in float64.

It is loaded offline, silently, and with no effect on other threads.
"""

import importlib.util
import inspect
import json
import logging
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from safetensors.torch import save_file
from tokenizers import Tokenizer
from transformers import (
    core_model_loading,
    initialization,
    modeling_flash_attention_utils,
    modeling_gguf_pytorch_utils,
    modeling_utils,
)
from transformers.models.auto.configuration_auto import CONFIG_MAPPING_NAMES
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from mcg._portable import Floats
from mcg._utils.errors import missing_extra
from mcg._utils.float64 import float64
from mcg.priors.models._causal_lm import MAX_CONTEXT, Cache, CausalLM, Tokens, agree
from mcg.priors.models._files import CONFIG, WEIGHTS, UnusableModelError, digest_of_values, setting
from mcg.priors.models._threads import process_lock, thread_patch

# With these options transformers neither runs a model's own code nor contacts the hub.
_OFFLINE = {"trust_remote_code": False, "local_files_only": True}

# The classes that predict tokens have one of these in their names.
_PREDICTING_CLASSES = ("LM", "Generation", "PreTraining")
# Transformers keeps weights of these quantisations packed, so they cannot be widened to float64.
_PACKED_FORMATS = ("aqlm", "awq", "bitsandbytes", "exl2", "gptq")


class Reuse(IntEnum):
    """How much computation one prediction may reuse from others, from the least to the most."""

    NOTHING = 0  # Later tokens change earlier logits, as in BERT.
    PASS = 1  # One pass scores many tokens, but the cache changes logits.
    STEP = 2  # The cache takes one more token at a time.
    CACHE = 3


class TransformersLM(CausalLM):
    """A context's logits are those of a pass over it alone, however they are asked for.

    Sender and receiver ask in different batches. In some architectures that changes the logits,
    so each model is tested, and reuses only as much as leaves its logits unchanged.
    """

    def __init__(self, model: Any) -> None:
        config = model.config.get_text_config()
        positions = getattr(config, "max_position_embeddings", None)
        super().__init__(config.vocab_size, positions or MAX_CONTEXT)
        self.config: dict[str, Any] = config.to_dict()
        self._model = model
        self._trims_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        for name, table in model.named_modules():  # RoBERTa counts from its padding token.
            if name.endswith("position_embeddings") and getattr(table, "padding_idx", None):
                usable = len(table.weight) - table.padding_idx - 1
                self.context_length = min(self.context_length, usable)
        with _quietly():
            self._choose_reuse()

    def save(self, folder: Path) -> None:
        """Write the settings and the weights."""
        _save_model(self._model, folder)

    def weight_digests(self) -> list[bytes]:
        weights = self._model.parameters()
        return sorted({digest_of_values(weight.detach().numpy()) for weight in weights})

    def _forward(self, cache: Cache, tokens: Tokens, reusable: int, count: int) -> Floats:
        if self.reuse is Reuse.NOTHING and count > 1:
            lengths = range(len(tokens) - count + 1, len(tokens) + 1)
            return np.vstack([self._forward(cache, tokens[:length], 0, 1) for length in lengths])
        needed = Reuse.STEP if len(tokens) - reusable == 1 else Reuse.CACHE
        options = {"logits_to_keep": count} if self._trims_logits else {}
        # Some models keep state in their layers, so passes take turns.
        with process_lock("transformers"), torch.inference_mode(), float64():
            if not (reusable and self.reuse >= needed and _rewind(cache.state, reusable)):
                cache.state, reusable = None, 0
            new = torch.tensor([tokens[reusable:]])
            output = self._model(new, cache=cache.state, use_cache=True, **options)
        cache.state = getattr(output, "cache", None)
        return output.logits[0, -count:].numpy()

    def _choose_reuse(self) -> None:
        # Past this length every position is encoded anew, which no short trial would show.
        rotation = self.config.get("rope_parameters") or {}
        switch = rotation.get("original_max_position_embeddings") or MAX_CONTEXT
        switches = rotation.get("rope_type") == "longrope" and switch < self.context_length
        for self.reuse in [Reuse.NOTHING] if switches else reversed(Reuse):
            try:
                if self._is_consistent():
                    self.is_causal = switches or self.reuse is not Reuse.NOTHING
                    return
            except Exception:
                if self.reuse is Reuse.NOTHING:
                    raise
        raise ValueError("it gives different logits each time, so nobody could read a message")

    def _is_consistent(self) -> bool:
        """Compare one long pass with a batch, a step, a jump and a step back."""
        padding = self.config.get("pad_token_id") or 0
        text = tuple(token % self.size for token in (17, 5, padding, 311, 42, 9, 108, 64))
        text = text[: self.context_length]
        expected, ours = self.fork().logits(text, len(text)), self.fork()
        for length, count in [(3, 3), (4, 1), (7, 3), (6, 1)]:
            if length > len(text):
                continue
            found, wanted = ours.logits(text[:length], count), expected[length - count : length]
            if not agree(found, wanted):
                return False
            if length == 3:  # Another text must leave no trace.
                self.fork().logits(text[::-1][:2])
        return True


def _rewind(state: Any, length: int) -> bool:
    """Crop a cache, or say that it must be rebuilt, as recurrent models' must."""
    try:
        surplus = state.get_seq_length() - length
        if surplus and not state.is_croppable:
            return False
        if surplus:
            state.crop(-surplus)
    except (AttributeError, RuntimeError, ValueError):
        return False
    return True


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
        with _quietly(), torch.device("meta"):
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


def load_model(path: Path) -> Any:
    """Read a folder or GGUF file in float64. It runs none of their code and unpickles nothing."""
    with _quietly(), _load_arguments(path) as (folder, options), float64():
        config = transformers.AutoConfig.from_pretrained(folder, **options)
        if path.is_file():  # Packed weights would be multiplied in float32, by downloaded kernels.
            options["quantization_config"] = transformers.GgufConfig(dequantize=True)
        else:
            options["use_safetensors"] = True
        attention = config._attn_implementation  # noqa: SLF001
        model, report = transformers.AutoModelForCausalLM.from_pretrained(
            folder,
            config=config,
            dtype=torch.float64,
            use_kernels=False,
            attn_implementation=attention if attention in ("eager", "sdpa") else None,
            experts_implementation="eager",  # The others have no float64.
            output_loading_info=True,
            **options,
        )
    if report["missing_keys"]:
        raise ValueError(f"its weights lack {min(report['missing_keys'])}")
    if any(weight.dtype != torch.float64 for weight in model.parameters()):
        raise ValueError("its weights cannot be widened to float64; use an unquantised copy")
    return model.eval()


def load_config(path: Path) -> dict[str, Any]:
    """Return the settings of a folder or GGUF file, as a config.json holds them."""
    with _quietly(), _load_arguments(path) as (folder, options):
        config = transformers.AutoConfig.from_pretrained(folder, **options)
        return json.loads(config.to_json_string(use_diff=False))


def _save_model(model: Any, folder: Path) -> None:
    """Write what `load_model` gave, in float32 wherever that loses nothing."""
    if shutil.disk_usage(folder).free < 8 * model.num_parameters():
        raise OSError("it would take over half of the disk's free space")
    weights, seen = {}, set()
    for name, weight in model.state_dict(keep_vars=True).items():
        if id(weight) not in seen:  # A tied weight goes under its first name.
            seen.add(id(weight))
            narrow = weight.float()
            fits = weight.is_floating_point() and torch.equal(narrow, weight)
            weights[name] = (narrow if fits else weight).detach().contiguous()
    save_file(weights, folder / WEIGHTS, {"format": "pt"})
    with _quietly():
        model.config.to_json_file(folder / CONFIG, use_diff=False)


def load_tokenizer(path: Path, *, folder: Path | None = None) -> Tokenizer:
    """Convert whatever tokenizer files a folder or GGUF file has.

    Tokenizer files in `folder` take the place of a GGUF file's own.
    """
    with _quietly(), _load_arguments(path) as (own, options):
        try:
            tokenizer = transformers.AutoTokenizer.from_pretrained(folder or own, **options)
        except (ImportError, ValueError):
            _require_converter(path)
            raise
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError(f"its {type(tokenizer).__name__} cannot be turned into a tokenizer.json")
    return tokenizer.backend_tokenizer


@contextmanager
def _quietly() -> Iterator[None]:
    """In this thread, stop transformers from printing, going online or changing global state."""
    untied = partial(thread_patch, modeling_utils.PreTrainedModel, "tie_weights", _nothing)
    patches: list[tuple[Any, str, Any]] = [
        # While it builds a model, these three change PyTorch or transformers for every thread.
        (modeling_utils, "local_torch_dtype", _nothing),
        (initialization, "meta_device_safe_creation_ops", _nothing),
        (initialization, "no_tie_weights", untied),
        # Importing GPT-Neo asks the hub for kernels, only to decide whether to import one name.
        (modeling_flash_attention_utils, "is_flash_attn_available", lambda *_, **__: True),
        (core_model_loading, "tqdm", _no_bar),
        (modeling_gguf_pytorch_utils, "tqdm", _no_bar),
    ]
    thread = threading.get_ident()

    def from_other_thread(_record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    with process_lock("loading"), ExitStack() as stack:
        for patch in patches:
            stack.enter_context(thread_patch(*patch))
        for handler in transformers.logging.get_logger().handlers:
            handler.addFilter(from_other_thread)
            stack.callback(handler.removeFilter, from_other_thread)
        yield


def _nothing(*_: Any, **__: Any) -> nullcontext[None]:
    return nullcontext()


def _no_bar(items: Any, **_: Any) -> Any:
    return items


@contextmanager
def _load_arguments(path: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Give `from_pretrained`'s folder and options. It prefers a folder's files to a GGUF file's."""
    if path.is_dir():
        yield path, dict(_OFFLINE)
        return
    if not _installed("gguf", "accelerate"):
        raise missing_extra("a GGUF file", "gguf")
    with tempfile.TemporaryDirectory() as empty:
        yield Path(empty), _OFFLINE | {"gguf_file": str(path.absolute())}


def _require_converter(path: Path) -> None:
    """Transformers tries SentencePiece and then tiktoken, and so always blames the second."""
    for file in path.glob("*.model"):
        is_protobuf = file.read_bytes().startswith(b"\n")  # Tiktoken's are lines of base64.
        if is_protobuf and not _installed("sentencepiece", "google.protobuf"):
            raise missing_extra(file, "sentencepiece")
        if is_protobuf and not _installed("tiktoken"):
            raise ValueError(f"SentencePiece cannot read its {file.name}")


def _installed(*modules: str) -> bool:
    try:
        return all(map(importlib.util.find_spec, modules))
    except ModuleNotFoundError:
        return False
