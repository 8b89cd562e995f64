"""Reading a saved model. A file of built-in parts is read without running any pickle."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.save_util import json_to_data

from mcg._utils.errors import McgError
from mcg._utils.files import read_bytes, why_unreadable
from mcg.agents.adapters.sb3._live_model import read_live_model
from mcg.agents.adapters.sb3._model import Evidence, MissingStatisticsError, TrainedModel
from mcg.agents.adapters.sb3._pickles import CustomPartError
from mcg.agents.adapters.sb3._policies import build_policy, builtin_policy
from mcg.agents.adapters.sb3._run_folder import WEIGHTS, RunFolder, model_in

_MAX_BYTES = 2**31  # Of a model, packed or unpacked.
_MAX_EXPANSION = 20  # Trained weights hardly compress, so a greater ratio marks a zip bomb.
_ALWAYS_ALLOWED_BYTES = 2**25  # Up to this size, any ratio is harmless.


def read_model(source: Any, *, trusted: bool = False) -> TrainedModel:
    """Read a live model, an open file, or a saved model's path with the files around it.

    Custom parts can be rebuilt only by unpickling, which can run any code. That needs `trusted`.
    """
    if hasattr(source, "predict"):
        return read_live_model(source)
    name = getattr(source, "name", None)
    if hasattr(source, "read") and isinstance(name, str) and Path(name).is_file():
        source = name  # With its path, the files around it can be found too.
    if hasattr(source, "read"):
        source.seek(0)
        bare, evidence = _rebuild(Path("model.zip"), source.read(_MAX_BYTES), trusted)
        if evidence.normalised:
            cause = "was trained under VecNormalize, whose statistics are found only from a path"
            raise MissingStatisticsError(f"the model in this open file {cause}")
        return replace(bare, mean_return=evidence.mean_return)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a model or its path, not {type(source).__name__}")
    path = model_in(Path(source).expanduser())
    return RunFolder(path).complete(*read_bare(path, trusted))


def read_bare(path: Path, trusted: bool) -> tuple[TrainedModel, Evidence]:
    """Read a model without the files around it."""
    return _rebuild(path, b"" if path.is_dir() else read_bytes(path, _MAX_BYTES), trusted)


def _rebuild(path: Path, content: bytes, trusted: bool) -> tuple[TrainedModel, Evidence]:
    with _naming_damage(path, content):
        if content or not path.is_dir():
            text, tensors = _members(content)
        else:
            text, tensors = (read_bytes(path / name, _MAX_BYTES) for name in ("data", WEIGHTS))
        data, weights = json.loads(text), _weights(tensors)
        try:
            policy = builtin_policy(data, weights)
        except CustomPartError as part:
            if not trusted:
                raise McgError(
                    f"{path} has {part}, which only unpickling can rebuild. That can run any "
                    "code, so if you trust the file, name it yourself as --agent"
                ) from None
            policy = _unpickled_policy(data, weights)
    return TrainedModel(path.name, policy), Evidence.of(data, policy)


@contextmanager
def _naming_damage(path: Path, content: bytes) -> Iterator[None]:
    try:
        yield
    except McgError:
        raise
    except Exception as error:  # Rebuilding from a damaged file can raise anything.
        cause = why_unreadable(content, error)
        raise McgError(f"{path} is damaged, or not a Stable-Baselines3 model: {cause}") from error


def _members(content: bytes) -> tuple[bytes, bytes]:
    """Return `data` and the weights. An archive that was zipped again has them in a top folder."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
        found = [name for name in names if name.rpartition("/")[2] == WEIGHTS]
        if WEIGHTS not in found and len(found) != 1:
            raise ValueError(f"it holds {'several models' if found else f'no {WEIGHTS!r}'}")
        top = "" if WEIGHTS in found else found[0].removesuffix(WEIGHTS)
        if f"{top}data" not in names:
            raise ValueError("it holds no 'data'")
        entries = [archive.getinfo(top + name) for name in ("data", WEIGHTS)]
        _check_sizes(entries, len(content))
        # With its size given, a member that understates it stops there.
        text, tensors = (archive.open(entry).read(entry.file_size) for entry in entries)
    return text, tensors


def _check_sizes(entries: list[zipfile.ZipInfo], packed: int) -> None:
    methods = {entry.compress_type for entry in entries}
    if not methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("its compression could expand without limit; unpack it, and name that")
    size = sum(entry.file_size for entry in entries)
    if size > min(max(_MAX_EXPANSION * packed, _ALWAYS_ALLOWED_BYTES), _MAX_BYTES):
        raise ValueError(f"its {packed:,} bytes would unpack to {size:,}")


def _weights(tensors: bytes) -> dict[str, torch.Tensor]:
    if zipfile.is_zipfile(io.BytesIO(tensors)):  # PyTorch's format is a zip file too.
        _check_sizes(zipfile.ZipFile(io.BytesIO(tensors)).infolist(), len(tensors))
    try:
        weights = torch.load(io.BytesIO(tensors), map_location="cpu", weights_only=True)
        size = sum(tensor.numel() * tensor.element_size() for tensor in weights.values())
    except Exception as error:  # PyTorch's own text advises loading it unsafely.
        raise ValueError(f"its {WEIGHTS!r} is not plain tensors") from error
    # Views can repeat numbers.
    if size > max(_MAX_EXPANSION * len(tensors), _ALWAYS_ALLOWED_BYTES):
        raise ValueError(f"its {len(tensors):,} bytes of weights would expand to {size:,}")
    return weights


def _unpickled_policy(data: dict[str, Any], weights: dict[str, torch.Tensor]) -> Any:
    import mcg._legacy.modules  # noqa: F401

    needed = ("policy_class", "policy_kwargs", "observation_space", "action_space")
    objects = json_to_data(json.dumps({key: data[key] for key in needed}))
    policy_class, options, *spaces = (objects[key] for key in needed)
    return build_policy(policy_class, spaces, options, bool(data.get("use_sde")), weights)
