"""A game's description, which comes from a bundled name, a TOML file, an id or a function.

It holds the base environment, the default agent and the training options. The bundled games'
files are in the top-level folder `envs`.
"""

import functools
import inspect
import json
import os
import tomllib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from mcg._utils.errors import McgError, first_line, suggestion
from mcg._utils.files import PathLike, data_folder, read_text
from mcg._utils.plugins import importing_from

CODING_GAME = "mcg.envs._coding:make_game"
"""The entry point of every registered coding game."""

# The keys of a game's TOML file.
_KEY_TYPES = {
    "environment": str,
    "agent": str,
    "receiver_agent": str,
    "description": str,
    "options": dict,
    "train": dict,
}
_MAX_FILE_BYTES = 2**20  # Anything larger was not meant as a game's file.

# The environments that users' functions have returned, by their ids.
_made: WeakValueDictionary[int, Any] = WeakValueDictionary()


@dataclass(frozen=True)
class GameSpec:
    """The contents of a game's TOML file. A bare Gymnasium id gives only `environment`.

    `receiver_agent` is the one that the registered coding game's receiver assumes, if not `agent`.
    """

    name: str
    environment: str
    agent: str | None = None
    description: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    train: dict[str, Any] = field(default_factory=dict)
    receiver_agent: str | None = None

    def make_env(self, render_mode: str | None = None) -> gym.Env:
        """Build the base environment."""
        options = self.options | ({"render_mode": render_mode} if render_mode else {})
        try:
            # The module of "module:Id-v0" may lie in the working folder.
            with importing_from(Path.cwd()) if ":" in self.environment else nullcontext():
                return gym.make(registration_of(self.environment) or self.environment, **options)
        except (gym.error.Error, ImportError, TypeError, ValueError, AssertionError) as error:
            raise McgError(f"cannot make {self.environment}: {first_line(error)}") from error


def register(id: str, game: Any, **options: Any) -> None:
    """Register a Markov coding game with Gymnasium.

    Args:
        id: The new id, such as "MyCodingGame-v0".
        game: A bundled game, a game's TOML file or a Gymnasium id.
        **options: Those of `MarkovCodingGame`. Any other goes to the base environment.
    """
    vector = "mcg.envs._vector:make_vector_game"
    gym.register(id, CODING_GAME, vector_entry_point=vector, kwargs={"game": game, **options})


def registration_of(environment: str) -> EnvSpec | None:
    """Return what Gymnasium holds for an id. Atari's ids appear only once `ale_py` is imported."""
    if environment not in gym.registry and ":" not in environment:
        import ale_py

        ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)  # Silences the banner.
    return gym.registry.get(environment)


def split_options(game_class: type, options: dict[str, Any]) -> tuple[dict, dict]:
    """Return the options of a coding game's base environment, and those that `game_class` takes.

    `episode_steps` replaces the base environment's own time limit.
    """
    taken = inspect.signature(game_class).parameters
    base = {name: value for name, value in options.items() if name not in taken}
    episode_steps = base.pop("episode_steps", None)
    if episode_steps is not None:
        base["max_episode_steps"] = episode_steps
    return base, {name: value for name, value in options.items() if name in taken}


def make_base(game: GameSpec, options: dict[str, Any]) -> gym.Env:
    """Make a coding game's base environment with a caller's options.

    One that it does not take is a `TypeError`, since libraries probe `gym.make` for that.
    """
    options = dict(options)
    render_mode = options.pop("render_mode", None)
    try:
        return replace(game, options=game.options | options).make_env(render_mode)
    except McgError as error:
        names = [*options, "render_mode"]
        if any(f"unexpected keyword argument {name!r}" in str(error) for name in names):
            raise TypeError(str(error)) from error.__cause__
        raise


def bundled_games() -> list[str]:
    """Return the names of the games that ship with the package."""
    return sorted(path.stem for path in data_folder("envs").glob("*.toml"))


def find_game(game: PathLike | GameSpec) -> GameSpec:
    """Look up a bundled game's name, a TOML file or a Gymnasium id."""
    if isinstance(game, GameSpec):
        return game
    if not isinstance(game, str | os.PathLike):
        raise TypeError(
            f"expected a game's name, TOML file or Gymnasium id, not {type(game).__name__}; "
            "an environment object goes to mcg.load, mcg.broadcast or mcg.watch, one at a time"
        )
    name = os.fspath(game)
    if name in bundled_games():
        return _read_spec(data_folder("envs") / f"{name}.toml")
    if name.lower().endswith(".toml") or Path(name).is_file():
        return _read_spec(Path(name))
    # "module:Id-v0" is registered only once Gymnasium imports the module.
    if ":" in name or registration_of(name):
        return GameSpec(name=name, environment=name)
    raise McgError(
        f"unknown game {name!r}{suggestion(name, [*bundled_games(), *gym.registry])}; "
        f"give one of {', '.join(bundled_games())}, a TOML file or a Gymnasium id"
    )


def _read_spec(path: Path) -> GameSpec:
    try:
        table = tomllib.loads(read_text(path, limit=_MAX_FILE_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise McgError(f"{path} was given as the game, and is not valid TOML: {error}") from error
    for key, value in table.items():
        if key not in _KEY_TYPES:
            raise McgError(
                f"{path}: unknown key {key!r}{suggestion(key, list(_KEY_TYPES))}; "
                f"the keys are {', '.join(_KEY_TYPES)}"
            )
        if not isinstance(value, _KEY_TYPES[key]):
            kind = "string" if _KEY_TYPES[key] is str else "table"
            raise McgError(f"{path}: {key!r} must be a {kind}")
    if "environment" not in table:
        raise McgError(f"{path}: the key 'environment' is missing; set it to a Gymnasium id")
    for key in ("agent", "receiver_agent"):
        if table.get(key) and (path.parent / table[key]).exists():
            table[key] = str((path.parent / table[key]).resolve())
    return GameSpec(name=path.stem, **table)


@dataclass(frozen=True, kw_only=True)
class _FunctionGame(GameSpec):
    """A game with no id. Checkpoints and journals know it by a hash, which is its `environment`."""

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
    from mcg._portable import fingerprint_of  # `import mcg` must not wait for Numba.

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
    return _FunctionGame(name, f"function-{fingerprint_of(_identity(game))}", function=game)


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
