"""Playing a game so that uniform variates choose the actions, and noting what an onlooker sees.

This is inverse transform sampling: the action is the one in whose interval of the policy's
cumulative distribution the variate falls. A broadcast's variates look uniform, so play is the
policy's own, and each action tells an onlooker an interval that holds the variate.

With variates that are drawn at random, the same play is the footage that watchers are trained on.
What they must learn of a step is that interval.
"""

import copy
import itertools
import json
import math
import secrets
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, checked_seed
from mcg._utils.errors import McgError
from mcg.agents.spaces import layout_of, numbers_of
from mcg.codes import KeyLike, Message
from mcg.envs import GameLike, GameSetup, find_game, rollout
from mcg.meme import ModelInterface, channels
from mcg.watching._packet import Packet
from mcg.watching.footage import Frame, Screen

View = Literal["states", "video"]

_MIN_TEST_STEPS = 1000  # Fewer would measure the readable bits too roughly.


class Broadcaster(ModelInterface):
    """Plays by the policy, and repeats a message all the while. Get one from `Game.broadcaster`.

    Each action is the policy's inverse distribution function at the broadcast's next variates. They
    are uniform, so play is the policy's own. A broadcast has no end, and goes on across episodes.

    Attributes:
        steps: How many actions it has chosen.
    """

    def __init__(
        self, setup: GameSetup, variates_for: Callable[[int], Iterator[Floats]], seed: int
    ) -> None:
        self.steps = 0
        self._state: Any = None
        self._agent, self._observations = setup.agent, setup.agent_observations
        # The first action tells how many variates each takes, so no environment is reset to ask.
        self._variates_for = variates_for
        self._variates: Iterator[Floats] | None = None
        self._rng = np.random.default_rng([seed, 1])  # Not the stream that Gymnasium makes of it.

    def act(
        self, observation: Any, *, episode_start: bool | None = None, action_mask: Any = None
    ) -> Any:
        """Return the next action. The arguments are those of `Sender.act`."""
        observation = self._agent.observed(observation, episode_start, action_mask)
        return self.choose(observation, bool(episode_start))[0]

    def choose(self, observation: Any, episode_start: bool) -> tuple[Any, Floats]:
        """Return the next action, and the variates' intervals that give it: shape (dimensions, 2).

        :meta private:
        """
        state = None if episode_start else self._state
        policy, self._state = self._agent.policy_at(observation, state)
        distributions, symbols, intervals = channels(policy), [], []
        self._variates = self._variates or self._variates_for(len(distributions))
        for masses, variate in zip(distributions, next(self._variates), strict=True):
            edges = np.append(0.0, masses.cumsum())
            edges /= edges[-1]
            symbol = int(edges.searchsorted(variate, "right")) - 1
            symbols.append(symbol)
            intervals.append(edges[symbol : symbol + 2])
        self.steps += 1
        return policy.to_action(symbols, self._rng), np.array(intervals)


def new_broadcaster(
    setup: GameSetup, message: Message, key: KeyLike, seed: int | None
) -> Broadcaster:
    """Return a broadcaster that plays as `broadcast` does, but for the nonce that a key brings."""
    seed = start_seed(seed, key)
    variates_for = partial(Packet.of(message, key).variates, seed=seed)
    return Broadcaster(setup, variates_for, seed)


def drawn_seed(seed: int | None) -> int:
    """Check a broadcast's seed, or draw one."""
    return secrets.randbits(62) if seed is None else checked_seed(seed)


def start_seed(seed: int | None, key: KeyLike) -> int:
    """Do the same where there is no environment to seed, so that a nonce leaves nothing to fix."""
    if seed is not None and key is not None:
        raise McgError(
            "a seed has no effect with a key, which makes each output fresh; leave it out"
        )
    return drawn_seed(seed)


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


class Clip(NamedTuple):
    """Consecutive steps of simulated play.

    Attributes:
        number: Counts the clips, from 0.
        steps: They are played as they are taken.
        rng: For the clip's distortions.
        folder: For temporary files.
    """

    number: int
    steps: Iterator[SeenStep]
    rng: np.random.Generator
    folder: Path


class Simulated(NamedTuple):
    """What was seen of simulated play, and what there is to learn from it.

    Attributes:
        seen: Shape (steps, ...).
        intervals: The variates that lead to each action, shape (steps, dimensions, 2).
    """

    seen: np.ndarray
    intervals: Floats


def simulate(
    setup: GameSetup,
    view: View,
    steps: int,
    seed: int,
    clip_steps: int,
    observe: Callable[[Clip], Iterable[np.ndarray]],
    on_step: Callable[[], object] = lambda: None,
) -> Simulated:
    """Play so many steps. `observe` turns each clip into an array for each of its steps."""
    rng = np.random.default_rng([seed, 2])
    intervals = []

    def played() -> Generator[SeenStep, None, None]:
        for step in play_variates(setup, view, rng.random((steps, setup.dimensions)), seed):
            intervals.append(step.intervals)
            on_step()
            yield step

    with tempfile.TemporaryDirectory() as folder, closing(played()) as all_steps:
        clips = (
            Clip(number, islice(all_steps, clip_steps), rng, Path(folder))
            for number in range(math.ceil(steps / clip_steps))
        )
        arrays = chain.from_iterable(map(observe, clips))
        first = next(arrays)
        # Frames may take gigabytes, so they are never held twice.
        seen = np.empty((steps, *first.shape), first.dtype)
        for index, array in zip(range(steps), chain([first], arrays), strict=True):
            seen[index] = array
    return Simulated(seen, np.array(intervals))


def held_out_steps(steps: int, train_test_ratio: int) -> int:
    """Return how many fresh steps measure a watcher that is trained on so many."""
    return max(steps // train_test_ratio, _MIN_TEST_STEPS)


def targets(intervals: Floats, bins: int) -> Floats:
    """Spread each interval evenly over the bins: (..., 2) becomes (..., bins)."""
    low, high = intervals[..., :1], intervals[..., 1:]
    return np.diff(((np.linspace(0, 1, bins + 1) - low) / (high - low)).clip(0, 1))
