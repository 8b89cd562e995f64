"""What `agent=` accepts."""

import os
from pathlib import Path
from typing import Any

from mcg._errors import McgError
from mcg._files import data_folder
from mcg.agents._agent import Agent
from mcg.agents._external import FunctionAgent, from_sb3, read_sb3_zip
from mcg.agents._folder import read_agent


def bundled_agents() -> list[str]:
    """Return the names of the agents that ship with the package."""
    return sorted(path.parent.name for path in data_folder("agents").glob("*/agent.json"))


def load_agent(agent: Any, *, temperature: float | None = None) -> Agent:
    """Make a policy whose probabilities are the same on every machine.

    Args:
        agent: A bundled agent's name; a folder from `mcg train`; a Stable-Baselines3 PPO, A2C, DQN
            or SAC model, or its zip file, which is unpickled; or a function from an observation to
            probabilities of shape (actions,).
        temperature: Turns a DQN's values into a policy, in units of reward.
    """
    if hasattr(agent, "policy") and hasattr(agent, "predict"):
        return from_sb3(agent, temperature)
    if isinstance(agent, str | os.PathLike):
        name = os.fspath(agent)
        path = (
            data_folder("agents") / name if agent in bundled_agents() else Path(name).expanduser()
        )
        if not path.exists():
            raise McgError(
                f"the agent {name!r} does not exist; give one of {', '.join(bundled_agents())}, "
                "a folder from `mcg train`, or a Stable-Baselines3 zip file"
            )
        if path.is_file():
            return read_sb3_zip(path, temperature)
        agent = read_agent(path)
        agent.name = name
    if temperature is not None:
        raise McgError("temperature applies only to a Stable-Baselines3 model of action values")
    if isinstance(agent, Agent):
        return agent
    if callable(agent) and not hasattr(agent, "predict"):  # That is a model's inner policy.
        return FunctionAgent(agent)
    raise TypeError(
        f"an agent is a name, a path, a model or a function, not {type(agent).__name__}"
    )
