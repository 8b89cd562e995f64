"""A training run's state in one safetensors file. Stable-Baselines3's own files hold pickles."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer

from mcg._utils.errors import McgError, first_line
from mcg._utils.files import PathLike, atomic_file, read_bytes
from mcg.train._settings import PLACES

# The parts of a replay buffer that are saved.
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
# Begins the names of the best policy's weights, which are saved beside the latest.
_KEPT = "kept/"
_READ_ERRORS = (OSError, SafetensorError, LookupError, TypeError, ValueError, RuntimeError)


@dataclass
class Progress:
    """What a run has found out, beside its model.

    Attributes:
        curves: The rows of its learning curves.
        tuner: The fields of its `Tuner`, if it has one.
        kept: The weights of its best policy so far, if it keeps one.
    """

    curves: list[dict[str, Any]] = field(default_factory=list)
    tuner: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, torch.Tensor] = field(default_factory=dict)


def run_of(path: PathLike) -> dict[str, Any]:
    """Return the description of a checkpoint's run."""
    return _read_metadata(path)["run"]


def save_checkpoint(
    path: Path, model: BaseAlgorithm, run: dict[str, Any], progress: Progress
) -> None:
    """Write the networks, optimisers and replay buffer, with the settings of the `run`."""
    tensors = {name: tensor.detach().clone() for name, tensor in _weights(model).items()}
    tensors |= {_KEPT + name: tensor for name, tensor in progress.kept.items()}
    for name, optimizer in _optimizers(model).items():
        for index, state in optimizer.state_dict()["state"].items():
            tensors |= {f"{name}/{index}/{key}": value for key, value in state.items()}
    metadata = {"run": run, "steps": model.num_timesteps}
    metadata |= {"curves": progress.curves, "tuner": progress.tuner}
    if buffer := getattr(model, "replay_buffer", None):
        metadata |= {"position": buffer.pos, "full": buffer.full}
        tensors |= {name: torch.from_numpy(rows) for name, rows in _filled(buffer).items()}
    with atomic_file(path) as file:
        file.write(safetensors.torch.save(tensors, {"mcg": json.dumps(metadata)}))


def load_weights(path: PathLike, model: BaseAlgorithm) -> None:
    """Start a new run from a checkpoint's networks."""
    tensors, _ = _read(path)
    for name, tensor in _weights(model).items():
        if name not in tensors or tensors[name].shape != tensor.shape:
            raise McgError(f"{path} was made with another algorithm, game or size of network")
        tensor.data.copy_(tensors[name])


def resume_from(path: Path, model: BaseAlgorithm, run: dict[str, Any]) -> Progress:
    """Restore all of a checkpoint of the same `run`. Episodes start afresh."""
    tensors, metadata = _read(path)
    load_weights(path, model)
    with _naming_damage(path):
        for name, optimizer in _optimizers(model).items():
            state: dict[int, dict[str, torch.Tensor]] = {}
            for full_name, tensor in tensors.items():
                if full_name.startswith(f"{name}/"):
                    _, index, key = full_name.split("/")
                    state.setdefault(int(index), {})[key] = tensor
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        if buffer := getattr(model, "replay_buffer", None):
            buffer.pos, buffer.full = int(metadata["position"]), bool(metadata["full"])
            for name, rows in _filled(buffer).items():
                np.copyto(rows, tensors[name].numpy())
        model.num_timesteps = int(metadata["steps"])
    # The first seed would replay the run's first episodes.
    model.set_random_seed((run["seed"] + model.num_timesteps) % 2**32)
    kept = {name.removeprefix(_KEPT): it for name, it in tensors.items() if name.startswith(_KEPT)}
    return Progress(metadata.get("curves", []), metadata.get("tuner", {}), kept)


def _read(path: PathLike) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    metadata = _read_metadata(path)
    with _naming_damage(path):
        # `load_file` would keep the file mapped, and Windows cannot replace a mapped file.
        return safetensors.torch.load(read_bytes(path)), metadata


def _read_metadata(path: PathLike) -> dict[str, Any]:
    if not Path(path).is_file():
        raise McgError(f"there is no checkpoint at {path}")
    with _naming_damage(path), safe_open(path, "pt") as file:
        metadata = json.loads(file.metadata()["mcg"])
        # Older files have no "network", and count where a run logs and runs among its options.
        run = {"network": "mlp"} | metadata["run"]
        for key in PLACES:
            run["algorithm_options"].pop(key, None)
        return metadata | {"run": run}


@contextmanager
def _naming_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except _READ_ERRORS as error:
        raise McgError(f"the checkpoint {path} is damaged: {first_line(error)}") from error


def _filled(buffer: ReplayBuffer) -> dict[str, np.ndarray]:
    """Return views of the rows that are in use."""
    sizes = dict.fromkeys(_BUFFER_ARRAYS, buffer.size())
    if buffer.optimize_memory_usage:  # Each next observation is then the next row's.
        sizes["observations"] = sizes.pop("next_observations") + 1
    views: dict[str, np.ndarray] = {}
    for name, size in sizes.items():
        rows = getattr(buffer, name)
        if isinstance(rows, dict):
            views |= {f"buffer/{name}/{key}": part[:size] for key, part in rows.items()}
        else:
            views[f"buffer/{name}"] = rows[:size]
    return views


def _weights(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    weights = dict(model.policy.state_dict())
    tuned = getattr(model, "log_ent_coef", None)
    if tuned is not None:
        weights["log_ent_coef"] = tuned
    return weights


def _optimizers(model: BaseAlgorithm) -> dict[str, torch.optim.Optimizer]:
    names, _ = model._get_torch_save_params()  # noqa: SLF001 (Stable-Baselines3 has no other)
    return {name: attrgetter(name)(model) for name in names if name.endswith("optimizer")}
