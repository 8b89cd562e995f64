"""Loading a model with transformers: offline, silently, and with no effect on other threads."""

import importlib.util
import json
import logging
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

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

from mcg._utils.errors import missing_extra
from mcg._utils.float64 import float64
from mcg.priors.models._model_files import CONFIG, WEIGHTS
from mcg.priors.models._threads import process_lock, thread_patch

# With these options transformers neither runs a model's own code nor contacts the hub.
_OFFLINE = {"trust_remote_code": False, "local_files_only": True}


def load_model(path: Path) -> Any:
    """Read a folder or GGUF file in float64. It runs none of their code and unpickles nothing."""
    with quietly(), _load_arguments(path) as (folder, options), float64():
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
    with quietly(), _load_arguments(path) as (folder, options):
        config = transformers.AutoConfig.from_pretrained(folder, **options)
        return json.loads(config.to_json_string(use_diff=False))


def save_model(model: Any, folder: Path) -> None:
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
    with quietly():
        model.config.to_json_file(folder / CONFIG, use_diff=False)


def load_tokenizer(path: Path, *, neighbours: bool = False) -> Tokenizer:
    """Convert whatever tokenizer files a folder or GGUF file has.

    With `neighbours`, tokenizer files beside a GGUF file take the place of its own.
    """
    with quietly(), _load_arguments(path) as (folder, options):
        try:
            tokenizer = transformers.AutoTokenizer.from_pretrained(
                path.parent if neighbours else folder, **options
            )
        except (ImportError, ValueError):
            _require_converter(path)
            raise
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError(f"its {type(tokenizer).__name__} cannot be turned into a tokenizer.json")
    return tokenizer.backend_tokenizer


@contextmanager
def quietly() -> Iterator[None]:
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
