"""Choosing actions by a broadcast's uniform variates, a step at a time.

This is inverse transform sampling: the action is the one in whose interval of the policy's
cumulative distribution the variate falls. The code's variates look uniform, so play is the policy's
own, and each action tells an onlooker an interval that holds the variate.
"""

import itertools
import math
import secrets
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mcg._portable import Floats, Keystream, checked_seed
from mcg.codes import Message
from mcg.codes.spinal import PERIOD, MessageBlock, SpinalCode
from mcg.envs import GameSetup
from mcg.meme import ModelInterface, channels
from mcg.watching._packing import KeyLike, pack, secret_of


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
    """Return a broadcaster that plays as `broadcast` does with the same arguments."""
    seed = drawn_seed(seed)
    variates_for = partial(broadcast_variates, secret_of(key), pack(message), seed=seed)
    return Broadcaster(setup, variates_for, seed)


def drawn_seed(seed: int | None) -> int:
    """Check a broadcast's seed, or draw one."""
    return secrets.randbits(62) if seed is None else checked_seed(seed)


def broadcast_variates(
    secret: bytes, block: MessageBlock, dimensions: int, seed: int
) -> Iterator[Floats]:
    """Yield each step's uniform variates in [0, 1), shape (dimensions,), without end.

    They start at a random place in the cycle, so that even one message never repeats a game.
    """
    cycle = SpinalCode(secret, dimensions).variates(block)
    private = Keystream(b"%b %d %d %b" % (secret, seed, *block), "broadcast start")
    for step in itertools.count(private.word(0) % PERIOD):
        # The code fixes a variate's first 8 bits. Random ones follow, to make it exactly uniform.
        rest = [math.floor(private.random() * 2**45) / 2**45 for _ in range(dimensions)]
        yield (cycle[step % PERIOD] + np.array(rest)) / 256
