"""A game's description: its base environment, default agent and training options."""

import inspect
import os
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from mcg._utils.errors import McgError, first_line, suggestion
from mcg._utils.files import PathLike, data_folder, read_text

CODING_GAME = "mcg.envs._coding:make_coding_game"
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
        return make_registered(self, registration_of(self.environment), render_mode)


def registration_of(environment: str) -> EnvSpec | None:
    """Return what Gymnasium holds for an id. Atari's ids appear only once `ale_py` is imported."""
    if environment not in gym.registry and ":" not in environment:
        import ale_py

        ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)  # Silences the banner.
    return gym.registry.get(environment)


def make_registered(
    game: GameSpec, registration: EnvSpec | None, render_mode: str | None = None
) -> gym.Env:
    """Build a game's environment from a registration, which may be another process's."""
    rendering = {"render_mode": render_mode} if render_mode else {}
    try:
        return gym.make(registration or game.environment, **(game.options | rendering))
    except (gym.error.Error, ImportError, TypeError, ValueError, AssertionError) as error:
        raise McgError(f"cannot make {game.environment}: {first_line(error)}") from error


def make_base(game: GameSpec, game_class: type, options: dict[str, Any]) -> tuple[gym.Env, dict]:
    """Return a base environment made with the options that `game_class` lacks, and the others.

    The option `episode_steps` replaces the base environment's own time limit.
    """
    taken = inspect.signature(game_class).parameters
    base = {name: value for name, value in options.items() if name not in taken}
    episode_steps = base.pop("episode_steps", None)
    if episode_steps is not None:
        base["max_episode_steps"] = episode_steps
    render_mode = base.pop("render_mode", None)
    env = replace(game, options=game.options | base).make_env(render_mode)
    return env, {name: value for name, value in options.items() if name in taken}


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
