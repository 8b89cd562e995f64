"""A game with its agent, loaded and checked against each other."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.agents import Agent
from mcg.agents.adapters import resolve_agent
from mcg.agents.wrappers import as_json
from mcg.envs._spec import GameSpec, find_game

GameLike = PathLike | GameSpec | gym.Env

_DEFAULT_RATE = 30  # Steps a second, for an environment that states no frame rate.

# A lock for each user's environment that is in use, by its id.
_locks: WeakValueDictionary[int, Any] = WeakValueDictionary()
_locks_lock = threading.Lock()


class GameSetup:
    """What sending, broadcasting, training a watcher and a sweep all start from.

    The arguments are those of `mcg.load`. An agent that does not fit the game is refused.

    Attributes:
        source: The game's description, or the user's environment.
        name: The game's name.
        agent: The policy. It plays in `agent.wrap(env)`.
        game_observations: The game's own observation space.
        agent_observations: The space that the agent sees, through its wrappers.
        rate: Steps a second, in a video.
    """

    def __init__(self, game: GameLike, agent: Any = None, temperature: float | None = None) -> None:
        source = game if isinstance(game, gym.Env) else find_game(game)
        self.source = source
        self.name = source.name if isinstance(source, GameSpec) else type(source.unwrapped).__name__
        self.agent_was_given = agent is not None  # One that a game's file names is not trusted.
        if agent is None and isinstance(source, GameSpec):
            agent = source.agent or None
        if agent is None:
            name = source.name if isinstance(source, GameSpec) else "GAME"
            raise McgError(
                f"this game has no agent of its own; make one with `mcg train {name} -o DIR` or "
                "`mcg import`, and pass it as --agent, or as agent= in Python"
            )
        loaded = resolve_agent(agent, temperature=temperature, trusted=self.agent_was_given)
        self._spec_with_options = (
            with_options_of(loaded, source) if isinstance(source, GameSpec) else None
        )
        with self.open() as env:
            self.agent = loaded.for_env(env)
            wrapped = self.agent.wrap(env)
            self.agent.check_fits(wrapped)
            _compare_options(self.agent, env)
            self.game_observations = env.observation_space
            self.agent_observations = wrapped.observation_space
            self.rate = float(env.metadata.get("render_fps") or _DEFAULT_RATE)

    @contextmanager
    def open(self, render_mode: str | None = None) -> Iterator[gym.Env]:
        """Make the environment and close it, or borrow the user's, one thread after another."""
        if isinstance(self.source, GameSpec):
            with (self._spec_with_options or self.source).make_env(render_mode) as env:
                yield env
            return
        with _locks_lock:
            lock = _locks.setdefault(id(self.source.unwrapped), threading.RLock())
        with lock:
            yield self.source

    @cached_property
    def fingerprint(self) -> str:
        """The agent's fingerprint in this game. The first use resets the environment."""
        return self.agent.fingerprint_at(self._first_observation)

    @cached_property
    def dimensions(self) -> int:
        """How many symbols make an action. The first use resets the environment."""
        masses = self.agent.probabilities(self._first_observation)
        return len(masses) if masses.ndim == 2 else 1

    @cached_property
    def _first_observation(self) -> Any:
        with self.open() as env:
            return self.agent.wrap(env).reset(seed=0)[0]


def with_options_of(agent: Agent, game: GameSpec) -> GameSpec:
    """Give a game the options that an agent was trained with, where it sets none of its own."""
    return replace(game, options=agent.training_env.options_for(game.environment) | game.options)


def _compare_options(agent: Agent, env: gym.Env) -> None:
    """Warn of each option that the agent was trained with, and the environment has otherwise."""
    if not agent.training_env.options:
        return
    spec = env.spec
    if not spec:
        return
    given = {"max_episode_steps": spec.max_episode_steps} | spec.kwargs
    for key, value in agent.training_env.options_for(spec.id).items():
        with suppress(TypeError, ValueError):
            if as_json(given.get(key)) == value:
                continue
        cause = f"agent {agent.name} was trained with {key}={value!r}"
        warnings.warn(f"{cause}, and this environment was made otherwise", stacklevel=2)
