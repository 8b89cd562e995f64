"""Markov coding games: messages carried by the actions of an agent that still plays well.

Importing the package registers its Gymnasium ids. All else loads on first use.
"""

from typing import TYPE_CHECKING

from mcg._errors import McgError
from mcg._lazy import lazy_attributes
from mcg.envs import register

if TYPE_CHECKING:
    from mcg.agents import Guess, Trajectory, UndeliveredError, load_agent, receive
    from mcg.envs._game import Game, load

__all__ = [
    "Game",
    "Guess",
    "McgError",
    "Trajectory",
    "UndeliveredError",
    "load",
    "load_agent",
    "receive",
    "register",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "agents": ["Guess", "Trajectory", "UndeliveredError", "load_agent", "receive"],
        "envs._game": ["Game", "load"],
    },
)
