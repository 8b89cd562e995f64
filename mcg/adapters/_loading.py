"""What `agent=` accepts."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcg._errors import McgError
from mcg._files import data_folder
from mcg._plugins import load_object
from mcg.agents import Agent, bundled_agents, read_agent


def load_agent(agent: Any, *, temperature: float | None = None, squashed: bool = False) -> Agent:
    """Make a policy whose probabilities are the same on every machine.

    Name only files that you trust: a Python file is run, and a zip file may have to be unpickled.

    Args:
        agent: A bundled agent's name; an agent's folder; a Stable-Baselines3 model, its zip file
            or its zoo run folder; a function from an observation to probabilities of shape
            (actions,), to one such list for each dimension, or to a mean and a deviation; or
            `FILE.py:NAME` or `module:NAME` for a function or a model.
        temperature: For a Stable-Baselines3 model. It divides logits or values, and multiplies a
            variance. For deterministic continuous actions it is the deviation, where the bounds
            are -1 and 1.
        squashed: Whether a function's Gaussian goes through tanh, as in SAC, or else is clipped.
    """
    return resolve_agent(agent, temperature=temperature, squashed=squashed, trusted=True)


def resolve_agent(
    agent: Any, *, temperature: float | None = None, squashed: bool = False, trusted: bool = False
) -> Agent:
    """Do what `load_agent` does, but run no code and no pickle unless the agent is `trusted`.

    Only what the user names is trusted, and never what a game file or a trajectory names.
    """
    path = _path_of(agent)
    if path and not path.exists():
        agent, path = _imported(os.fspath(agent), trusted), None
    is_function = callable(agent) and not hasattr(agent, "predict")  # Not a model's inner policy.
    if squashed and not is_function:
        raise McgError("squashed applies only to a function")
    if _is_sb3_model(agent) or (path and _is_sb3_file(path)):
        from mcg.adapters import sb3

        return sb3.SB3Agent(sb3.read_model(path or agent, trusted=trusted), temperature)
    if temperature is not None:
        raise McgError("temperature applies only to a Stable-Baselines3 model")
    if path:
        return read_agent(path, name=os.fspath(agent))
    if is_function:
        from mcg.adapters._function import FunctionAgent

        return FunctionAgent(agent, squashed=squashed)
    if not isinstance(agent, Agent):
        kind = type(agent).__name__
        raise TypeError(f"an agent is a name, a path, a model or a function, not {kind}")
    return agent


def candidate_agents(
    agent: Any, sent: dict[str, Any], *, temperature: float | None, trusted: bool = False
) -> Iterator[Agent]:
    """Yield the agents that a sender may have made of `agent`, given its header's entry `sent`."""
    if (path := _path_of(agent)) and _is_sb3_file(path):
        from mcg.adapters import sb3

        for model in sb3.released_readings(path, trusted=trusted):
            yield sb3.SB3Agent(model, temperature)
    else:
        loaded = resolve_agent(agent, temperature=temperature, trusted=trusted)
        yield loaded.for_header(sent.get("actions"))


def _is_sb3_model(agent: Any) -> bool:
    """Say whether something is a live Stable-Baselines3 model."""
    return hasattr(agent, "policy") and hasattr(agent, "predict")


def _path_of(agent: Any) -> Path | None:
    if not isinstance(agent, str | os.PathLike):
        return None
    return data_folder("agents") / agent if agent in bundled_agents() else Path(agent).expanduser()


def _is_sb3_file(path: Path) -> bool:
    return path.is_file() or (not (path / "agent.json").exists() and any(path.glob("*.zip")))


def _imported(name: str, trusted: bool) -> Any:
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.replace(".", "").isidentifier():
        raise McgError(
            f"the agent {name!r} does not exist; give one of {', '.join(bundled_agents())}, a "
            "folder from `mcg train` or `mcg import`, a Stable-Baselines3 zip file, or FILE.py:NAME"
        )
    if not trusted:
        raise McgError(f"the agent {name!r} is code, which is run only if you name it as --agent")
    found = load_object(name, "agent")
    if not (callable(found) or isinstance(found, Agent) or _is_sb3_model(found)):
        raise McgError(f"{name} must be a function or a model, not {type(found).__name__}")
    return found() if isinstance(found, type) else found
