"""An agent on disk: `agent.json`, `weights.safetensors` and a card. Nothing is pickled."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mcg._errors import McgError
from mcg._files import PathLike, data_folder
from mcg._folders import FolderKind
from mcg.agents._distributions import distribution_from_json
from mcg.agents._mlp import MLP
from mcg.agents._network_agent import NetworkAgent
from mcg.agents._normalisation import Normaliser
from mcg.agents._wrappers import ObservationWrappers

AGENT_FOLDERS = FolderKind("agent", format=2)
_MOMENTS = "moments."


def bundled_agents() -> list[str]:
    """Return the names of the agents that ship with the package."""
    return sorted(path.parent.name for path in data_folder("agents").glob("*/agent.json"))


def write_agent(
    folder: PathLike, agent: NetworkAgent, *, card: str, training: dict[str, Any] | None = None
) -> None:
    """Write an agent's folder atomically. `card` and `training` are notes for people to read."""
    network = agent.network
    if not isinstance(network, MLP):
        raise McgError(f"agent {agent.name} is not a plain network, so it cannot be written")
    tensors: dict[str, Any] = {}
    actions, newer = agent.distribution.to_json()
    newer = newer if agent.temperature == 1 else {"temperature": agent.temperature, **newer}
    parts: dict[str, Any] = {"network": network.options} if network.options else {}
    if statistics := network.statistics:
        parts["statistics"] = {"keys": list(statistics.moments), "per_frame": statistics.per_frame}
        parts["statistics"] |= {"clip": statistics.clip, "epsilon": statistics.epsilon}
        for index, moments in enumerate(statistics.moments.values()):
            tensors[f"{_MOMENTS}{index}"] = np.ascontiguousarray(moments, "<f8")
    if agent.wrappers != ObservationWrappers():
        parts["view"] = asdict(agent.wrappers)
    is_format_2 = bool(newer or parts or network.variance)
    description = {
        "format": 2 if is_format_2 else 1,
        "observations": network.observations,
        "actions": actions | newer,
        **parts,
        "weights_hash": network.fingerprint,
        "training": training or {},
    }
    for name, layer in [*enumerate(network.layers), ("variance", network.variance)]:
        tensors |= {f"{name}.weight": layer[0], f"{name}.bias": layer[1]} if layer else {}
    AGENT_FOLDERS.write(folder, json.dumps(description, indent=2), tensors, card)


def read_agent(folder: PathLike, name: str | None = None) -> NetworkAgent:
    """Read an agent's folder. By default the agent takes the folder's name."""
    return AGENT_FOLDERS.read(folder, partial(_build, name or Path(folder).resolve().name))


def _build(name: str, description: dict[str, Any], tensors: dict[str, Any]) -> NetworkAgent:
    network = _network(description, tensors)
    if network.fingerprint != description["weights_hash"]:
        raise ValueError("its weights are not those that agent.json was written for")
    distribution = distribution_from_json(description["actions"], network.outputs)
    wrappers = ObservationWrappers(**description.get("view", {}))
    return NetworkAgent(name, network, distribution, wrappers)


def _network(description: dict[str, Any], tensors: dict[str, Any]) -> MLP:
    statistics = None
    if "statistics" in description:
        settings = dict(description["statistics"])
        keys = enumerate(settings.pop("keys"))
        moments: Any = {key: tuple(tensors.pop(f"{_MOMENTS}{index}")) for index, key in keys}
        statistics = Normaliser(moments, **settings)
    names = {key.partition(".")[0] for key in tensors}
    pairs = {name: (tensors[f"{name}.weight"], tensors[f"{name}.bias"]) for name in names}
    variance = pairs.pop("variance", None)
    layers = [pairs[str(index)] for index in range(len(pairs))]
    options = description.get("network", {}) | {"variance": variance, "statistics": statistics}
    return MLP(description["observations"], layers, **options)
