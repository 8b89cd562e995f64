"""A game that is given as a function that makes its environment, and has no id."""

import functools
import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.envs._spec import GameSpec, find_game

_made: WeakValueDictionary[int, Any] = WeakValueDictionary()


@dataclass(frozen=True, kw_only=True)
class FunctionGame(GameSpec):
    """Its `environment` is a hash of the function, by which checkpoints and journals know it."""

    function: Callable[[], gym.Env[Any, Any]]

    def make_env(self, render_mode: str | None = None) -> gym.Env:
        """Call the function."""
        if render_mode:
            raise McgError("a game that is given as a function cannot be asked to render")
        env = self.function()
        if not isinstance(env, gym.Env):
            raise McgError(
                f"{self.name} must return one Gymnasium environment, not {type(env).__name__}"
            )
        if _made.get(id(env.unwrapped)) is env.unwrapped:
            raise McgError(f"{self.name} must make a new environment at each call")
        _made[id(env.unwrapped)] = env.unwrapped
        return env


def game_or_function(game: PathLike | GameSpec | Callable[[], gym.Env[Any, Any]]) -> GameSpec:
    """Look a game up as `find_game` does, or else take a function that makes its environment."""
    if isinstance(game, gym.Env):
        raise TypeError(
            "several copies of the game are needed, so pass a function that makes one, such as "
            "`lambda: MyEnv()`, and not an environment object"
        )
    if not callable(game):
        return find_game(game)
    inner = game.func if isinstance(game, functools.partial) else game
    name = getattr(inner, "__name__", type(inner).__name__)
    name = "the game's function" if name == "<lambda>" else name
    return FunctionGame(name, f"function-{fingerprint_of(_identity(game))}", function=game)


def _identity(function: Any) -> list[str]:
    """Return what tells two functions apart, and is the same in a later process."""
    if isinstance(function, functools.partial):
        return _identity(function.func) + _plain_data([*function.args, *function.keywords.items()])
    found = [getattr(function, "__qualname__", type(function).__qualname__)]
    if inspect.isfunction(function):
        code = function.__code__
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).items()]
        found += [*code.co_names, *_plain_data([*code.co_consts, *defaults])]
        with suppress(ValueError):  # A variable may not have been assigned yet.
            variables = inspect.getclosurevars(function)
            found += _plain_data([*variables.nonlocals.items(), *sorted(variables.globals.items())])
    return found


def _plain_data(values: list[Any]) -> list[str]:
    """Return the JSON of each value that has one. Other objects have no text that lasts."""
    texts = []
    for value in values:
        with suppress(TypeError, ValueError):
            texts.append(json.dumps(value, default=_as_list))
    return texts


def _as_list(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"{type(value).__name__} is not plain data")
    return value.tolist()
