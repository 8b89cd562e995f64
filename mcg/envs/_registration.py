"""Gymnasium ids: the bundled ones, which importing this registers, and users' own."""

from typing import Any

import gymnasium as gym

from mcg.envs._spec import CODING_GAME
from mcg.envs._vector_entry_point import VECTOR_ENTRY_POINT


def register(id: str, game: Any, **options: Any) -> None:
    """Register a Markov coding game with Gymnasium.

    Args:
        id: The new id, such as "MyCodingGame-v0".
        game: A bundled game, a game's TOML file or a Gymnasium id.
        **options: Those of `MarkovCodingGame`. Any other goes to the base environment.
    """
    kwargs = {"game": game, **options}
    gym.register(id, CODING_GAME, vector_entry_point=VECTOR_ENTRY_POINT, kwargs=kwargs)


gym.register("mcg/Pong-v0", "mcg.envs._pong:make_pong")
gym.register("mcg/Grid-v0", "mcg.envs._grid:GridEnv")
register("mcg/CodeCart-v0", "CodeCart")
register("mcg/CodePong-v0", "CodePong")
register("mcg/CodeGrid-v0", "CodeGrid", prior=32)
