"""Reading a saved model. A file of built-in parts is read without running any pickle."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.save_util import json_to_data

from mcg._errors import McgError, first_line
from mcg._files import read_bytes
from mcg.adapters.sb3._builtin_policies import build_policy, builtin_policy
from mcg.adapters.sb3._evidence import Evidence
from mcg.adapters.sb3._metadata import CustomPartError
from mcg.adapters.sb3._model import MissingStatisticsError, TrainedModel
from mcg.adapters.sb3._run_folder import RunFolder, model_in

_MAX_BYTES = 2**31


def read_model(source: Any, *, trusted: bool = False) -> TrainedModel:
    """Read a live model, or else a zip file or a run folder with the files around it.

    Custom parts can be rebuilt only by unpickling, which can run any code. That needs `trusted`.
    """
    if not isinstance(source, str | os.PathLike):
        return TrainedModel.of(source)
    path = model_in(Path(source).expanduser())
    return RunFolder(path).complete(*_read_zip(path, trusted))


def released_readings(source: Path, *, trusted: bool = False) -> Iterator[TrainedModel]:
    """Yield each way in which a release reads a saved model, from the latest back.

    The first release played every zip file without statistics, and its trajectories must decode.
    """
    path = model_in(source)
    bare, evidence = _read_zip(path, trusted)
    try:
        yield RunFolder(path).complete(bare, evidence)
    except MissingStatisticsError:
        yield bare
        raise
    yield bare


def _read_zip(path: Path, trusted: bool) -> tuple[TrainedModel, Evidence]:
    content = read_bytes(path, _MAX_BYTES)
    with _naming_damage(path, content):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            text, tensors = (_member(archive, name) for name in ("data", "policy.pth"))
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
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        if content.startswith(b"version https://git-lfs"):
            cause = "it only points to the file; run `git lfs pull`"
        raise McgError(f"{path} is damaged, or not a Stable-Baselines3 model: {cause}") from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if name not in archive.namelist():
        raise ValueError(f"it holds no {name!r}")
    if archive.getinfo(name).file_size > _MAX_BYTES:
        raise ValueError(f"its {name!r} is over the limit of {_MAX_BYTES:,} bytes")
    return archive.read(name)


def _weights(tensors: bytes) -> dict[str, torch.Tensor]:
    try:
        return torch.load(io.BytesIO(tensors), map_location="cpu", weights_only=True)
    except Exception as error:  # PyTorch's own text advises loading it unsafely.
        raise ValueError("its 'policy.pth' is not plain tensors") from error


def _unpickled_policy(data: dict[str, Any], weights: dict[str, torch.Tensor]) -> Any:
    needed = ("policy_class", "policy_kwargs", "observation_space", "action_space")
    objects = json_to_data(json.dumps({key: data[key] for key in needed}))
    policy_class, options, *spaces = (objects[key] for key in needed)
    return build_policy(policy_class, spaces, options, bool(data.get("use_sde")), weights)
