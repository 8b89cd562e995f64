"""Markov coding games: messages carried by the actions of an agent that still plays well.

Importing the package registers its Gymnasium ids. All else loads on first use.
"""

from typing import TYPE_CHECKING

from mcg._errors import McgError
from mcg._lazy import lazy_exports
from mcg.envs import register

if TYPE_CHECKING:
    from mcg.adapters import load_agent
    from mcg.codes import Guess
    from mcg.games import Game, UndeliveredError, load, receive
    from mcg.importing import import_agent
    from mcg.trajectories import Trajectory
    from mcg.watching import broadcast, watch

__all__ = [
    "Game",
    "Guess",
    "McgError",
    "Trajectory",
    "UndeliveredError",
    "broadcast",
    "import_agent",
    "load",
    "load_agent",
    "receive",
    "register",
    "watch",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        ".adapters": ["load_agent"],
        ".codes": ["Guess"],
        ".games": ["Game", "UndeliveredError", "load", "receive"],
        ".trajectories": ["Trajectory"],
        ".importing": ["import_agent"],
        ".watching": ["broadcast", "watch"],
    },
)
