"""The rules of a Markov coding game (Sokota et al., 2022), whoever plays its two sides.

The Gymnasium game, the PettingZoo game and the vector environment all go through this one class, so
they draw the same messages from a seed and give the same rewards.
"""

import copy
import os
import secrets
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from mcg._portable import Keystream
from mcg._utils.errors import McgError
from mcg.agents import MLP, Agent, NetworkAgent
from mcg.coupling import Belief, CouplerConfig, CouplerLike, MessageSpace, components_of, source_of
from mcg.envs._meme_players import MemeReceiver, PendingGuess
from mcg.envs._noise import ActuatorNoise
from mcg.envs._rollout import EXECUTED, snapshot
from mcg.envs._setup import GameSetup
from mcg.meme import Sender
from mcg.priors import LanguageModel, Tabular, UniformBytes, load_prior

Distance = Callable[[np.ndarray, np.ndarray], float]
"""Takes a message and a guess, each of shape (length,)."""


class Referee:
    """Draws the message, keeps the record that a receiver may read, and scores the guess.

    The arguments are those of `MarkovCodingGame`.

    Attributes:
        env: The base environment, inside the agent's wrappers.
        config: The coupler of MEME's sender and receiver.
        distance: What scores a guess, or None if only a right one is rewarded.
        prior: The messages' marginal.
        messages: The space of messages.
        sender_space: The space of the observations that `reset` and `step` return.
        message: This episode's, of shape (length,). It is empty before the first `reset`.
        shared_seed: Randomness that both players may use, which is new in each episode.
        states: Copies of the episode's observations so far.
        actions: Its executed actions, which are one fewer.
    """

    def __init__(
        self,
        env: gym.Env,
        agent: Any = None,
        prior: Any = None,
        message_length: int = 8,
        priority: float = 1.0,
        distance: Distance | None = None,
        coupler: CouplerLike = "arimec",
        noise: float = 0.0,
        temperature: float | None = None,
    ) -> None:
        self._agent = None if agent is None else GameSetup(env, agent, temperature).agent
        if self._agent:
            self._agent.check_noise(noise)
            env = self._agent.wrap(env)
        self.env = env
        if not priority >= 0:
            raise McgError(f"priority must be at least 0, not {priority}")
        # Kept out of the wrapper stack, so that remaking it from its spec adds no second one.
        self._actuated = ActuatorNoise(env, noise) if noise else env
        self.config = CouplerConfig(coupler, noise=noise)
        self._priority, self.distance = priority, distance
        self._draws = Keystream(secrets.token_bytes(16), "messages")
        self.prior = _marginal(prior, message_length)
        self.messages = gym.spaces.MultiDiscrete(_alphabets(self.prior))
        self.sender_space = gym.spaces.Dict(state=env.observation_space, message=self.messages)
        self.message = np.zeros(0, np.int64)
        self.shared_seed = 0
        self.states: list[Any] = []
        self.actions: list[Any] = []

    def reset(
        self, seed: int | None, options: dict[str, Any] | None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode. Messages have their own generator, apart from the environment's."""
        if seed is not None:
            self._draws = Keystream(seed, "messages")
        options = dict(options or {})
        message = options.pop("message", None)
        shared_seed = int(self._draws.random() * 2**53)
        if message is None:
            message, _ = Belief([], source_of(self.prior, "prior")).draw(self._draws.random)
        self.message = self.symbols_of(message, "message")
        self.shared_seed = shared_seed
        state, info = self._actuated.reset(seed=seed, options=options or None)
        self.states, self.actions = [snapshot(state)], []
        return self.sender_observation(state), info

    def next_draws(self, seed: int | None = None) -> Callable[[], float]:
        """Return a copy of the random numbers from which `reset(seed)` will draw its message."""
        draws = copy.copy(self._draws) if seed is None else Keystream(seed, "messages")
        draws.random()  # The shared seed comes first.
        return draws.random

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        """Execute the sender's action, or what noise makes of it. The reward is the base game's."""
        chosen = snapshot(action)  # The environment may change it in place.
        state, reward, terminated, truncated, info = self._actuated.step(action)
        self.states.append(snapshot(state))
        self.actions.append(info.get(EXECUTED, chosen))
        return self.sender_observation(state), reward, terminated, truncated, info

    def judge(self, guess: Any, message: np.ndarray) -> tuple[float, dict[str, Any]]:
        """Return what a guess of `message` adds to the reward, and to the `info`."""
        guess = _as_array(guess)
        correct = bool(np.array_equal(guess, message))
        score = -self.distance(message, guess) if self.distance else correct
        return self._priority * float(score), {"guess": guess, "correct": correct}

    def sender_observation(self, state: Any) -> dict[str, Any]:
        """Return what the sender observes in a state."""
        return {"state": state, "message": self.message.copy()}

    def symbols_of(self, message: Any, name: str) -> np.ndarray:
        """Return a message as a member of `messages`. An error calls it `name`."""
        symbols = _as_array(message)
        if symbols.dtype.kind not in "iu" or symbols.astype(np.int64) not in self.messages:
            raise McgError(f"the {name} must be integers in {self.messages}, not {message!r}")
        return symbols.astype(np.int64)

    def meme_sender(self) -> Sender:
        """Return MEME's sender of this episode's message."""
        return Sender(*self._shared("sender"), self.message.tolist())

    def meme_receiver(self) -> MemeReceiver:
        """Return MEME's receiver, which has read nothing yet."""
        return MemeReceiver(*self._shared("receiver"))

    def pending_guess(self) -> PendingGuess:
        """Return MEME's guess at this episode, which may be worked out after the next has begun."""
        pending = PendingGuess(self.meme_receiver(), self.states, self.actions, self.message)
        # Any other agent may be a user's live object, and so differ by then.
        if not (type(self._agent) is NetworkAgent and isinstance(self._agent.network, MLP)):
            pending.ask_agent()
        return pending

    def _shared(self, player: str) -> tuple[Agent, CouplerConfig, MessageSpace]:
        """Return what MEME's sender and receiver both start from."""
        if self._agent is None or not len(self.message):
            raise McgError(f"MEME's {player} needs an agent=, and an episode that has been reset")
        return self._agent, self.config.seeded(self.shared_seed), MessageSpace.of(self.prior)


def _as_array(message: Any) -> np.ndarray:
    return np.array(list(message) if isinstance(message, bytes) else message, ndmin=1)


def _marginal(prior: Any, length: int) -> Any:
    if isinstance(prior, int | np.integer):
        return Tabular(np.ones(max(int(prior), 0)) / max(int(prior), 1))
    if prior is None or isinstance(prior, str | os.PathLike):
        return load_prior(prior, length=length) or UniformBytes(length)
    return prior


def _alphabets(prior: Any) -> list[int]:
    """Return how many symbols each position of a message can hold."""
    if isinstance(prior, LanguageModel):
        return [prior.predictor.size] * prior.length
    if components := components_of(prior, "prior"):
        return list(map(len, components))
    node, widths = source_of(prior, "prior"), []
    while len(masses := node.probabilities()):
        widths.append(max(len(masses), prior.branching_factor))
        node = node.after(int(masses.argmax()))
    return widths
