"""Saying that an agent does not fit an environment."""

from typing import Any

import gymnasium as gym

from mcg._errors import McgError
from mcg.spaces import Layout, describe, layout_of


def check_space(agent: str, role: str, expected: Layout, space: gym.Space[Any]) -> None:
    """Raise `McgError` unless an environment's space is the one that an agent was made for."""
    if (found := layout_of(space)) != expected:
        raise misfit(agent, role, describe(expected), describe(found))


def misfit(agent: str, role: str, expected: str, found: str) -> McgError:
    """Say that an agent's observations or actions are not an environment's."""
    return McgError(
        f"agent {agent} does not fit the environment: its {role} are {expected} and the "
        f"environment's are {found}; choose another agent, or train one"
    )
