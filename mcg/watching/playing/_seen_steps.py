"""Playing a game so that given variates choose the actions, and noting what an onlooker sees."""

import copy
import itertools
import json
from collections.abc import Generator, Iterable
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents.spaces import layout_of, numbers_of
from mcg.envs import GameLike, GameSetup, find_game, rollout
from mcg.watching.footage.video import Frame, Screen
from mcg.watching.playing._broadcaster import Broadcaster

View = Literal["states", "video"]


class SeenStep(NamedTuple):
    """One step of play.

    Attributes:
        seen: What the action was chosen on: the observation's numbers, or the frame.
        observation: The game's own, at that moment.
        intervals: The variates that lead to this action, shape (dimensions, 2), within [0, 1].
        reward: The environment's.
        ends_episode: Whether this is an episode's last step.
    """

    seen: Any
    observation: Any
    intervals: Floats
    reward: float
    ends_episode: bool


def play_variates(
    setup: GameSetup, view: View, variates: Iterable[Floats], seed: int
) -> Generator[SeenStep, None, None]:
    """Play episode after episode, one step for each row of uniform `variates` in [0, 1)."""
    rows, counted = itertools.tee(variates)
    broadcaster = Broadcaster(setup, lambda dimensions: rows, seed)
    layout = layout_of(setup.game_observations) if view == "states" else None
    seen: Any = None
    own: Any = None
    intervals = np.empty(0)

    def act(observation: Any, episode_start: bool) -> Any:
        nonlocal seen, own, intervals
        own = copy.deepcopy(shown.latest)  # The game may change it in place.
        seen = numbers_of(layout, own) if layout else _render(game)
        action, intervals = broadcaster.choose(observation, episode_start)
        return action

    with setup.open("rgb_array" if view == "video" else None) as game:
        shown = _Shown(game)
        steps = rollout(setup.agent.wrap(shown), act, seed)
        for _, step in zip(counted, steps, strict=False):
            yield SeenStep(seen, own, intervals, step.reward, step.episode_end)


def screen_of(setup: GameSetup) -> Screen:
    """Describe the game's frames."""
    with setup.open("rgb_array") as env:
        env.reset(seed=0)
        return Screen.of(_render(env), setup.rate)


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
