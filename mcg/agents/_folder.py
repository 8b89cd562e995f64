"""An agent on disk: `agent.json`, `weights.safetensors` and a card. Nothing is pickled."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mcg._legacy.agents import upgraded
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, data_folder
from mcg._utils.folders import FolderKind
from mcg.agents._agent import NetworkAgent
from mcg.agents._distributions import distribution_from_json
from mcg.agents._networks import MLP, Normaliser
from mcg.agents.graph import Graph
from mcg.agents.wrappers import TrainingEnv

AGENT_FOLDERS = FolderKind("agent", format=5)
_MOMENTS = "moments."  # Starts the name of each tensor of normalisation statistics.
_CONSTANT = "constant."  # Starts the name of each of a graph's constants.


def bundled_agents() -> list[str]:
    """Return the names of the agents that ship with the package."""
    return sorted(path.parent.name for path in data_folder("agents").glob("*/agent.json"))


def write_agent(
    folder: PathLike, agent: NetworkAgent, *, card: str, training: dict[str, Any] | None = None
) -> None:
    """Write an agent's folder atomically. `card` and `training` are notes for people to read."""
    parts, tensors = _network_parts(agent)
    description = {
        "format": AGENT_FOLDERS.format,
        "observations": agent.network.observations,
        "actions": agent.distribution.to_json(),
        "environment": agent.training_env.to_json(),
        **({"channel": dict(agent.channel)} if agent.channel else {}),
        **parts,
        "weights_hash": agent.network.fingerprint,
        "training": training or {},
    }
    AGENT_FOLDERS.write(folder, json.dumps(description, indent=2), tensors, card)


def _network_parts(agent: NetworkAgent) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the network's entries in agent.json, and its tensors by name."""
    network = agent.network
    if isinstance(network, Graph):
        # As a tensor, since a long program would make agent.json unreadable.
        program = np.frombuffer(json.dumps(network.program).encode(), np.uint8)
        parts: dict[str, Any] = {"graph": {"constants": len(network.constants)}}
        tensors = {f"{_CONSTANT}{index}": array for index, array in enumerate(network.constants)}
        tensors["program"] = program
    elif isinstance(network, MLP):
        parts = {"network": network.options} if network.options else {}
        tensors = {}
        for name, layer in [*enumerate(network.layers), ("variance", network.variance)]:
            if layer:
                tensors[f"{name}.weight"], tensors[f"{name}.bias"] = layer
    else:
        raise McgError(f"agent {agent.name} is not a plain network, so it cannot be written")
    statistics = network.statistics
    if statistics:
        parts["statistics"] = {
            "keys": list(statistics.moments),
            "per_frame": statistics.per_frame,
            "clip": statistics.clip,
            "epsilon": statistics.epsilon,
        }
        for index, moments in enumerate(statistics.moments.values()):
            tensors[f"{_MOMENTS}{index}"] = np.ascontiguousarray(moments, "<f8")
    return parts, tensors


def read_agent(folder: PathLike, name: str | None = None) -> NetworkAgent:
    """Read an agent's folder. By default the agent takes the folder's name."""
    return AGENT_FOLDERS.read(folder, partial(_build, name or Path(folder).resolve().name))


def _build(name: str, description: dict[str, Any], tensors: dict[str, Any]) -> NetworkAgent:
    description = upgraded(description)
    network = _network(description, tensors)
    if network.fingerprint != description["weights_hash"]:
        raise ValueError("its weights are not those that agent.json was written for")
    distribution = distribution_from_json(description["actions"], network.outputs)
    training_env = TrainingEnv.from_json(dict(description["environment"]))
    agent = NetworkAgent(name, network, distribution, training_env)
    if channel := dict(description.get("channel", {})):
        noise, states_only = float(channel["noise"]), bool(channel["states_only"])
        agent.channel = {"noise": noise, "states_only": states_only}
    return agent


def _network(description: dict[str, Any], tensors: dict[str, Any]) -> MLP | Graph:
    statistics = None
    if "statistics" in description:
        settings = dict(description["statistics"])
        keys = enumerate(settings.pop("keys"))
        moments: Any = {key: tuple(tensors.pop(f"{_MOMENTS}{index}")) for index, key in keys}
        statistics = Normaliser(moments, **settings)
    if "graph" in description:
        count = description["graph"]["constants"]
        program = json.loads(tensors["program"].tobytes())
        constants = [tensors[f"{_CONSTANT}{index}"] for index in range(count)]
        return Graph(description["observations"], program, constants, statistics)
    names = {key.partition(".")[0] for key in tensors}
    pairs = {name: (tensors[f"{name}.weight"], tensors[f"{name}.bias"]) for name in names}
    variance = pairs.pop("variance", None)
    layers = [pairs[str(index)] for index in range(len(pairs))]
    options = description.get("network", {}) | {"variance": variance, "statistics": statistics}
    return MLP(description["observations"], layers, **options)
