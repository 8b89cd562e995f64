"""An agent on disk: `agent.json`, `weights.safetensors` and a card. Nothing is pickled."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mcg._errors import McgError
from mcg._files import PathLike
from mcg._folders import FolderKind
from mcg.agents._agent import Agent
from mcg.agents._binned import BinnedAgent
from mcg.agents._choices import Choices
from mcg.agents._model_agent import NetworkAgent
from mcg.agents._network import Network
from mcg.agents._view import View
from mcg.sb3 import Statistics

AGENT_FOLDERS = FolderKind("agent", format=2)
_MOMENTS = "moments."


def write_agent(
    folder: PathLike,
    agent: NetworkAgent | BinnedAgent,
    *,
    card: str,
    training: dict[str, Any] | None = None,
) -> None:
    """Write an agent's folder atomically. `card` and `training` are notes for people to read."""
    network = agent.network
    if not isinstance(network, Network):
        raise McgError(f"agent {agent.name} is not a plain network, so it cannot be written")
    tensors: dict[str, Any] = {}
    actions, newer = _describe_actions(agent)
    parts: dict[str, Any] = {"network": network.options} if network.options else {}
    if statistics := network.statistics:
        parts["statistics"] = {"keys": list(statistics.moments), "per_frame": statistics.per_frame}
        parts["statistics"] |= {"clip": statistics.clip, "epsilon": statistics.epsilon}
        for index, moments in enumerate(statistics.moments.values()):
            tensors[f"{_MOMENTS}{index}"] = np.ascontiguousarray(moments, "<f8")
    if agent.view != View():
        parts["view"] = asdict(agent.view)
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


def _describe_actions(agent: NetworkAgent | BinnedAgent) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keys of format 1, and those that need format 2."""
    newer: dict[str, Any] = {} if agent.temperature == 1 else {"temperature": agent.temperature}
    if isinstance(agent, NetworkAgent):
        newer |= {} if agent.choices.is_plain else {"choices": agent.choices.to_json()}
        return {"type": "Discrete", "min_probability": agent.min_probability}, newer
    bounds = {"low": agent.low.tolist(), "high": agent.high.tolist()}
    newer |= {} if agent.squashed else {"squashed": False}
    return {"type": "Box", **bounds, "bins": agent.bins}, newer


def read_agent(folder: PathLike) -> Agent:
    """Read an agent's folder. The agent takes the folder's name."""
    return AGENT_FOLDERS.read(folder, partial(_build, Path(folder).resolve().name))


def _build(name: str, description: dict[str, Any], tensors: dict[str, Any]) -> Agent:
    network, actions = _network(description, tensors), description["actions"]
    if network.fingerprint != description["weights_hash"]:
        raise ValueError("its weights are not those that agent.json was written for")
    kind, view = actions["type"], View(**description.get("view", {}))
    shared: dict[str, Any] = {"temperature": actions.get("temperature", 1.0), "view": view}
    if kind == "Discrete":
        choices = Choices.from_json(actions["choices"]) if "choices" in actions else None
        return NetworkAgent(name, network, actions["min_probability"], choices=choices, **shared)
    if kind != "Box":
        raise ValueError(f"unknown type of action {kind!r}")
    low, high, squashed = actions["low"], actions["high"], actions.get("squashed", True)
    return BinnedAgent(name, network, low, high, actions["bins"], squashed=squashed, **shared)


def _network(description: dict[str, Any], tensors: dict[str, Any]) -> Network:
    statistics = None
    if "statistics" in description:
        settings = dict(description["statistics"])
        keys = enumerate(settings.pop("keys"))
        moments: Any = {key: tuple(tensors.pop(f"{_MOMENTS}{index}")) for index, key in keys}
        statistics = Statistics(moments, **settings)
    names = {key.partition(".")[0] for key in tensors}
    pairs = {name: (tensors[f"{name}.weight"], tensors[f"{name}.bias"]) for name in names}
    variance = pairs.pop("variance", None)
    layers = [pairs[str(index)] for index in range(len(pairs))]
    options = description.get("network", {}) | {"variance": variance, "statistics": statistics}
    return Network(description["observations"], layers, **options)
