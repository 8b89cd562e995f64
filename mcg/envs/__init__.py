"""Gymnasium and PettingZoo environments, and the loop that plays an agent in one."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from mcg._lazy import lazy_exports
from mcg.envs._rollout import EXECUTED, Transition, rollout, snapshot
from mcg.envs._spec import (
    CODING_GAME,
    GameSpec,
    bundled_games,
    find_game,
    make_registered,
    registration_of,
)
from mcg.envs._vector_entry_point import VECTOR_ENTRY_POINT

if TYPE_CHECKING:
    from mcg.envs._coding import MarkovCodingGame
    from mcg.envs._function import game_or_function
    from mcg.envs._noise import ActuatorNoise
    from mcg.envs._parallel import parallel_env
    from mcg.envs._play import EpisodeStats, collect_observations, play
    from mcg.envs._setup import GameLike, GameSetup, with_options_of

__all__ = ["ActuatorNoise", "GameSpec", "MarkovCodingGame", "find_game", "parallel_env", "register"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "._coding": ["MarkovCodingGame"],
        "._function": ["game_or_function"],
        "._noise": ["ActuatorNoise"],
        "._parallel": ["parallel_env"],
        "._play": ["EpisodeStats", "collect_observations", "play"],
        "._setup": ["GameLike", "GameSetup", "with_options_of"],
    },
)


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
