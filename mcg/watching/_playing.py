"""Playing a game so that given numbers choose the actions, and noting what an onlooker sees."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._errors import McgError
from mcg.envs import GameLike, GameSetup, find_game, rollout
from mcg.meme import channels
from mcg.portable import Floats
from mcg.spaces import layout_of, numbers_of
from mcg.watching.footage import Frame, Screen

View = Literal["states", "video"]


class SeenStep(NamedTuple):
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


def play_numbers(
    setup: GameSetup, view: View, numbers: Iterable[Floats], seed: int
) -> Iterator[SeenStep]:
    """Play episode after episode, one step for each row of `numbers` in [0, 1).

    Each symbol is the policy's inverse distribution function at its number. So uniform numbers
    give the policy's own play.
    """
    rng = np.random.default_rng([seed, 1])  # Not the stream that Gymnasium makes from `seed`.
    layout = layout_of(setup.game_observations) if view == "states" else None
    seen: Any = None
    state = None
    intervals = np.empty(0)

    def act(observation: Any, episode_start: bool) -> Any:
        nonlocal seen, intervals, state
        seen = numbers_of(layout, shown.latest) if layout else _render(game)
        policy, state = setup.agent.policy_at(observation, None if episode_start else state)
        symbols, intervals = _inverse_cdf(channels(policy), row)
        return policy.to_action(symbols, rng)

    with setup.open("rgb_array" if view == "video" else None) as game:
        steps = rollout(setup.agent.wrap(shown := _Shown(game)), act, seed)
        for row in numbers:  # noqa: B007 (`act` reads it)
            step = next(steps)
            yield SeenStep(seen, intervals, step.reward, step.episode_end)


def _inverse_cdf(policy: list[Floats], numbers: Floats) -> tuple[list[int], Floats]:
    symbols, intervals = [], []
    for masses, number in zip(policy, numbers, strict=True):
        edges = np.append(0.0, masses.cumsum())
        edges /= edges[-1]
        symbols.append(symbol := int(edges.searchsorted(number, "right")) - 1)
        intervals.append(edges[symbol : symbol + 2])
    return symbols, np.array(intervals)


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
