"""The Markov coding game (Sokota et al., 2022).

A message is drawn from a prior and shown to the sender, who then plays an episode of a base game.
A receiver sees the episode and guesses the message. Both earn the episode's return, and `priority`
more for a right guess.

`MarkovCodingGame` is the game as the sender's Gymnasium environment. `Referee` holds the rules,
whoever plays the two sides.
"""

import copy
import inspect
import os
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import TimeLimit

from mcg._portable import Keystream
from mcg._utils.errors import McgError
from mcg.agents import MLP, Agent, NetworkAgent
from mcg.agents.adapters import resolve_agent
from mcg.coupling import Belief, CouplerConfig, CouplerLike, MessageSpace, components_of, source_of
from mcg.envs._meme_players import MemeReceiver, PendingGuess
from mcg.envs._noise import ActuatorNoise
from mcg.envs._rollout import EXECUTED, snapshot
from mcg.envs._setup import GameSetup, with_options_of
from mcg.envs._spec import GameSpec, find_game, make_base
from mcg.meme import Sender
from mcg.priors import LanguageModel, Tabular, UniformBytes, load_prior

Distance = Callable[[np.ndarray, np.ndarray], float]
"""Takes a message and a guess, each of shape (length,)."""
EpisodeReceiver = Callable[[list[Any], list[Any]], Sequence[int]]
"""Maps an episode's observations and actions to a guess at its message."""

_MESSAGE_LENGTH = 8  # The default, in tokens or bytes.


class MarkovCodingGame(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shows the sender a message, and rewards it if a receiver reads that from the episode.

    ## Observation space
    A dict: `state` is the environment's observation, and `message` has shape (length,).

    ## Rewards
    The environment's. The last step adds `priority` if the guess is right or, given `distance`,
    subtracts `priority * distance(message, guess)`. Its `info` holds `guess` and `correct`.

    ## Starting state
    The message is drawn from the prior, unless `options={"message": ...}` gives it.

    Args:
        env: The base environment.
        agent: The policy that MEME's receiver assumes, in any form that `load_agent` takes.
        prior: A language model's name, "bytes", a number of equally likely messages, or a marginal
            whose sequences all have one length.
        message_length: Tokens or bytes in a message, if `prior` is a name.
        priority: The paper's zeta, in units of reward.
        distance: Takes the message and the guess.
        receiver: Replaces MEME's. It maps an episode's observations and actions to a guess.
        coupler: That of MEME's receiver and sender, in any form that `mcg.load` takes.
        noise: The chance that the executed action is uniform.
        temperature: For a model that is given as `agent`, as in `load_agent`.
    """

    def __init__(
        self,
        env: gym.Env,
        agent: Any = None,
        *,
        prior: Any = None,
        message_length: int = _MESSAGE_LENGTH,
        priority: float = 1.0,
        distance: Distance | None = None,
        receiver: EpisodeReceiver | None = None,
        coupler: CouplerLike = "arimec",
        noise: float = 0.0,
        temperature: float | None = None,
    ) -> None:
        options: dict[str, Any] = {
            "agent": agent,
            "prior": prior,
            "message_length": message_length,
            "priority": priority,
            "distance": distance,
            "coupler": coupler,
            "noise": noise,
        }
        # Gymnasium refuses a stored spec that lacks a recorded option, and older ones lack this.
        if temperature is not None:
            options["temperature"] = temperature
        record = gym.utils.RecordConstructorArgs.__init__
        record(self, _disable_deepcopy=True, **options, receiver=receiver)
        gym.Wrapper.__init__(self, env)
        if agent is None and receiver is None:
            raise McgError("a coding game needs an agent= for MEME's receiver, or a receiver=")
        self._referee = Referee(env, **options)
        self._receiver = receiver or self._meme_guess
        self._take_guess: Callable[[], bool] | None = None
        self._limits: list[gym.wrappers.TimeLimit] = []
        self.observation_space = self._referee.sender_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode. Messages have their own generator, apart from the environment's."""
        start = self._referee.reset(seed, options)
        self._limits = _limits_around(self)
        return start

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        """Take one action. At the episode's end the receiver guesses."""
        referee = self._referee
        observation, reward, terminated, truncated, info = referee.step(action)
        truncated = truncated or any(map(_cuts_this_step, self._limits))
        if (terminated or truncated) and not (self._take_guess and self._take_guess()):
            guess = self._receiver(referee.states[:-1], list(referee.actions))
            bonus, verdict = referee.judge(guess, referee.message)
            reward, info = float(reward) + bonus, {**info, **verdict}
        return observation, reward, terminated, truncated, info

    def sender(self) -> Sender:
        """Return MEME's sender for this episode's message. It acts on `observation["state"]`."""
        return self._referee.meme_sender()

    def offer_guesses(self, take_guess: Callable[[], bool]) -> "Referee | None":
        """Call `take_guess` at each episode's end, and leave the scoring to it if it returns True.

        Return the referee to score with. A user's receiver or coupler may keep state, so with one
        of those, or with no language model to gain by, do nothing and return None.

        :meta private:
        """
        referee = self._referee
        is_ours = self._receiver == self._meme_guess and not referee.config.custom
        if not (is_ours and type(referee.prior) is LanguageModel):
            return None
        self._take_guess = take_guess
        return referee

    def _meme_guess(self, observations: list[Any], actions: list[Any]) -> list[int]:
        referee = self._referee
        return referee.meme_receiver().guess(observations, actions, len(referee.message))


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
        message_length: int = _MESSAGE_LENGTH,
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
        elif coupler != "arimec" or temperature is not None:
            raise McgError("coupler= and temperature= are for MEME, so they need an agent=")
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
        if message_length not in (_MESSAGE_LENGTH, len(self.messages)):
            raise McgError(
                f"message_length={message_length} has no effect, as this prior's messages have "
                f"length {len(self.messages)}; it goes with a model's name or 'bytes'"
            )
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


def _limits_around(env: gym.Env) -> list[TimeLimit]:
    """Return the time limits through which `env` is being called.

    `gym.make(max_episode_steps=...)` wraps one around the game and tells it nothing, yet the
    receiver must guess on the step that it cuts. Each is a caller of the game's `reset`.
    """
    limits = []
    frame = inspect.currentframe()
    while frame:
        caller = frame.f_locals.get("self") if frame.f_code is TimeLimit.reset.__code__ else None
        if caller is not None and caller.unwrapped is env.unwrapped:
            limits.append(caller)
        frame = frame.f_back
    return limits


def _cuts_this_step(limit: TimeLimit) -> bool:
    """Say whether a limit will end the episode once the step in progress returns to it."""
    return (limit._elapsed_steps or 0) + 1 >= limit._max_episode_steps  # noqa: SLF001


class _RegisteredGame(MarkovCodingGame):
    """A game that its id and options make again, so that its spec lists no wrapper."""

    @property
    def spec(self) -> EnvSpec | None:
        spec, inner = self.unwrapped.spec, self.env.spec
        return spec and replace(spec, max_episode_steps=inner and inner.max_episode_steps)


def make_game(game: Any, **options: Any) -> gym.Env:
    """The entry point of every registered id."""
    spec, options = with_agent(find_game(game), options)
    env, options = make_base(spec, MarkovCodingGame, options)
    return _RegisteredGame(env, **options)


def with_agent(spec: GameSpec, options: dict[str, Any]) -> tuple[GameSpec, dict[str, Any]]:
    """Load the agent that MEME's receiver assumes, and give the game the options that it needs."""
    given = options.get("agent")
    needs_default = "agent" not in options and not options.get("receiver")
    name = (spec.receiver_agent or spec.agent) if needs_default else given
    if name is None:
        return spec, options
    # A game's file is not trusted to run code.
    agent = resolve_agent(name, temperature=options.get("temperature"), trusted=given is not None)
    return with_options_of(agent, spec), options | {"agent": agent, "temperature": None}


def __getattr__(name: str) -> Any:
    if name == "make_coding_game":  # The entry point in specs that releases up to 0.4 stored.
        from mcg._legacy.specs import make_coding_game

        return make_coding_game
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
