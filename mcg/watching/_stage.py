"""A game with its agent, played so that given numbers choose the actions."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg._files import PathLike
from mcg.agents import fitted, load_agent
from mcg.envs import default_agent, find_game, opened
from mcg.meme import channels
from mcg.portable import Floats
from mcg.watching.footage import Frame, Screen

View = Literal["states", "video"]
GameLike = PathLike | gym.Env

Column = list[int] | None
"""One number of an observation: the first value and the count of a discrete one, or else None."""


class Step(NamedTuple):
    """One step of play.

    Attributes:
        seen: What the action was chosen on: the observation's numbers, or the frame.
        intervals: The numbers that lead to this action, shape (dimensions, 2), within [0, 1].
        reward: The environment's.
        ends_episode: Whether this is an episode's last step.
    """

    seen: Any
    intervals: Floats
    reward: float
    ends_episode: bool


class Stage:
    """What a broadcast, and the training of its watcher, are played on.

    Attributes:
        name: The game's, for messages.
        game: The environment's id, and its options if they are known.
        agent: The policy.
        fingerprint: The agent's.
        dimensions: How many numbers an action takes.
        rate: Steps a second, in a video.
    """

    def __init__(self, game: GameLike, agent: Any) -> None:
        self._source = game if isinstance(game, gym.Env) else find_game(game)
        self.game = identify(game)
        self.name = getattr(self._source, "name", self.game["environment"])
        self.agent = load_agent(default_agent(self._source) if agent is None else agent)
        with opened(self._source) as env:
            self.agent, viewed = fitted(self.agent, env)
            first, _ = viewed.reset(seed=0)
            self._space = env.observation_space
            self.rate = float(env.metadata.get("render_fps") or 30)
        self.fingerprint = self.agent.fingerprint_at(first)
        self.dimensions = len(channels(self.agent, first))

    def columns(self) -> list[Column]:
        """Describe the numbers of an observation."""
        return _columns(self._space)

    def screen(self) -> Screen:
        """Describe the game's frames."""
        with opened(self._source, "rgb_array") as env:
            env.reset(seed=0)
            return Screen.of(_render(env), self.rate)

    def play(self, view: View, numbers: Iterable[Floats], seed: int) -> Iterator[Step]:
        """Play episode after episode, one step for each row of `numbers` in [0, 1).

        Each symbol is the policy's inverse distribution function at its number. So uniform numbers
        give the policy's own play.
        """
        rng = np.random.default_rng([seed, 1])  # Not the stream that Gymnasium makes from `seed`.
        with opened(self._source, "rgb_array" if view == "video" else None) as game:
            env = self.agent.wrap(shown := _Shown(game))
            observation, _ = env.reset(seed=seed)
            for row in numbers:
                seen = _render(game) if view == "video" else _numbers(self._space, shown.latest)
                symbols, intervals = [], []
                for masses, number in zip(channels(self.agent, observation), row, strict=True):
                    edges = np.append(0.0, masses.cumsum())
                    edges /= edges[-1]
                    symbols.append(symbol := int(edges.searchsorted(number, "right")) - 1)
                    intervals.append(edges[symbol : symbol + 2])
                action = self.agent.to_action(observation, symbols, rng)
                observation, reward, terminated, truncated, _ = env.step(action)
                yield Step(seen, np.array(intervals), float(reward), terminated or truncated)
                if terminated or truncated:
                    observation, _ = env.reset()


class _Shown(gym.ObservationWrapper[Any, Any, Any]):
    """Keeps the game's own observation. An onlooker sees no frame stack that an agent adds."""

    latest: Any = None

    def observation(self, observation: Any) -> Any:
        self.latest = observation
        return observation


def identify(game: GameLike) -> dict[str, Any]:
    """Return what tells one game from another, in JSON's types."""
    if isinstance(game, gym.Env):
        name = game.spec.id if game.spec else type(game.unwrapped).__name__
        return {"environment": name, "options": None}
    spec = find_game(game)
    options = json.loads(json.dumps(spec.options, default=str))
    return {"environment": spec.environment, "options": options}


def _render(env: gym.Env) -> Frame:
    frame = np.asarray(env.render() if env.render_mode == "rgb_array" else None)
    if frame.shape[2:] != (3,):
        raise McgError('a video needs an environment that draws with render_mode="rgb_array"')
    return frame.astype(np.uint8, copy=False)


def _parts(space: gym.Space) -> dict[Any, gym.Space]:
    if isinstance(space, gym.spaces.Dict):
        return dict(space.items())
    if isinstance(space, gym.spaces.Tuple | gym.spaces.MultiDiscrete):
        return {place: space[place] for place in range(len(space))}
    raise McgError(
        f"{type(space).__name__} observations have no fixed columns, so cannot be logged"
    )


def _columns(space: gym.Space) -> list[Column]:
    if isinstance(space, gym.spaces.Discrete):
        return [[int(space.start), int(space.n)]]
    if isinstance(space, gym.spaces.Box | gym.spaces.MultiBinary):
        return [None] * int(np.prod(space.shape))
    return [column for part in _parts(space).values() for column in _columns(part)]


def _numbers(space: gym.Space, value: Any) -> list[Any]:
    if isinstance(space, gym.spaces.Discrete | gym.spaces.Box | gym.spaces.MultiBinary):
        return list(np.ravel(value) + 0)  # Booleans become integers.
    return [number for key, part in _parts(space).items() for number in _numbers(part, value[key])]
