"""The Markov coding game (Sokota et al., 2022).

A message is drawn from a prior and shown to the sender, who then plays an episode of a base game.
A receiver sees the episode and guesses the message. Both earn the episode's return, and `priority`
more for a right guess.

`MarkovCodingGame` is the game as the sender's Gymnasium environment. `Rules` are what it shares
with the vector game and the two-player game, and a `Referee` runs episodes by them.
"""

import inspect
import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import TimeLimit

from mcg._portable import Keystream
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.agents.adapters import resolve_agent
from mcg.coupling import (
    Belief,
    CouplerConfig,
    CouplerLike,
    MessageSpace,
    checked_noise,
    components_of,
    source_of,
)
from mcg.envs._noise import ActuatorNoise, check_discrete
from mcg.envs._rollout import EXECUTED, snapshot
from mcg.envs._setup import GameSetup, with_options_of
from mcg.envs._spec import GameSpec, find_game, make_base, split_options
from mcg.meme import Channel, Dynamics, Observer, Sender
from mcg.priors import LanguageModel, Tabular, UniformBytes, load_prior

Distance = Callable[[np.ndarray, np.ndarray], float]
"""Takes a message and a guess, each of shape (length,)."""
EpisodeReceiver = Callable[[list[Any], Any], Sequence[int]]
"""Maps an episode's observations and actions to a guess at its message."""

_MESSAGE_LENGTH = 8  # The default, in tokens or bytes.
_MAX_MESSAGES = 2**24  # Of a prior that is a number. A coupler holds a mass for each.
NOT_RESET = -1  # In place of an episode's seed.
_STEPS_PER_LOOK = 16  # MEME's receiver looks this often whether its guess is certain.
_NESTED = gym.spaces.Dict, gym.spaces.Tuple


class MarkovCodingGame(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shows the sender a message, and rewards it if a receiver reads that from the episode.

    ## Observation space
    A dict: `state` is the environment's observation, and `message` has shape (length,). Few
    learners take nested observations, so a dict or a tuple is spread over keys such as `state/hand`
    or `state/0`, and `state_of` puts it together again.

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
        receiver: Replaces MEME's. It maps an episode's observations and actions to a guess. With
            states only it gets the last observation too, and None for the actions.
        coupler: That of MEME's receiver and sender, in any form that `mcg.load` takes.
        noise: The chance that the executed action is uniform. This and `states_only` default to
            what the agent was trained for.
        states_only: Whether the receiver sees no actions. MEME's then needs the game's table of
            transitions, or `dynamics`.
        dynamics: Maps an observation and the next to each action's likelihood, or names such a
            function as `FILE.py:NAME`. It implies `states_only`.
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
        noise: float | None = None,
        states_only: bool | None = None,
        dynamics: Dynamics | str | None = None,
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
            "states_only": states_only,
            "dynamics": dynamics,
            "temperature": temperature,
        }
        record = gym.utils.RecordConstructorArgs.__init__
        record(self, _disable_deepcopy=True, **options, receiver=receiver)
        gym.Wrapper.__init__(self, env)
        self._rules = Rules(env, **options)
        self._rules.check_receiver(receiver)
        self._referee, self._receiver = Referee(self._rules), receiver
        self._limits: list[TimeLimit] = []
        self.observation_space = self._rules.sender_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode. Messages have their own generator, apart from the environment's."""
        state, info = self._referee.reset(seed, options)
        self._limits = _limits_around(self)
        return self._rules.sender_observation(state, self._referee.message), info

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        """Take one action. At the episode's end the receiver guesses."""
        rules, referee = self._rules, self._referee
        state, reward, terminated, truncated, info = referee.step(action)
        truncated = truncated or any(map(_cuts_this_step, self._limits))
        if terminated or truncated:
            if self._receiver:
                guess = rules.ask(self._receiver, referee.states, referee.actions)
            else:
                guess = referee.meme_reader().guess()
            bonus, verdict = rules.judge(guess, referee.message)
            reward, info = float(reward) + bonus, {**info, **verdict}
        return rules.sender_observation(state, referee.message), reward, terminated, truncated, info

    def sender(self) -> Sender:
        """Return MEME's sender for this episode's message. It acts on the environment's state."""
        return self._rules.meme_sender(self._referee.message, self._referee.seed)

    def belief(self) -> Belief:
        """Return the posterior that MEME's receiver has after this episode's steps so far."""
        return self._referee.meme_reader().belief()

    def state_of(self, observation: dict[str, Any]) -> Any:
        """Return the base environment's part of an observation, in its own form."""
        return self._rules.state_of(observation)


class Rules:
    """What is the same in every episode: the messages, MEME's two players and the scoring.

    The arguments are those of `MarkovCodingGame`.

    Attributes:
        env: The base environment, inside the agent's wrappers.
        agent: The policy that MEME assumes, if there is one.
        channel: The noise, and the dynamics by which MEME reads states.
        states_only: Whether a receiver is kept from seeing actions.
        config: The coupler of MEME's sender and receiver.
        priority: What a right guess earns.
        distance: What scores a guess, or None if only a right one is rewarded.
        prior: The messages' marginal.
        messages: The space of messages.
        sender_space: The space of `sender_observation`.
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
        noise: float | None = None,
        states_only: bool | None = None,
        dynamics: Dynamics | str | None = None,
        temperature: float | None = None,
    ) -> None:
        self.agent = None if agent is None else GameSetup(env, agent, temperature).agent
        if self.agent:
            self.channel = Channel.of(self.agent, env, noise, states_only, dynamics)
            env, states_only = self.agent.wrap(env), self.channel.states_only
        elif coupler != "arimec" or dynamics is not None or temperature is not None:
            raise McgError("coupler=, dynamics= and temperature= are MEME's, and need an agent=")
        else:
            self.channel = Channel(checked_noise(noise or 0.0))
        if not 0 <= priority < np.inf:
            raise McgError(f"priority must be at least 0 and finite, not {priority}")
        if self.channel.noise:
            check_discrete(env.action_space)
        self.env, self.priority, self.distance = env, priority, distance
        self.states_only, self.config = bool(states_only), self.channel.coupler(coupler)
        self.prior = _marginal(prior, message_length)
        self.messages = gym.spaces.MultiDiscrete(_alphabets(self.prior))
        if message_length not in (_MESSAGE_LENGTH, len(self.messages)):
            raise McgError(
                f"message_length={message_length} has no effect, as this prior's messages have "
                f"length {len(self.messages)}; it goes with a model's name or 'bytes'"
            )
        self._states = env.observation_space
        parts = _spread(self._states, self._states, "state")
        self.sender_space = gym.spaces.Dict(**parts, message=self.messages)

    def check_receiver(self, receiver: EpisodeReceiver | None) -> None:
        """Refuse a game in which nobody could guess."""
        if self.agent is None and receiver is None:
            raise McgError("a coding game needs an agent= for MEME's receiver, or a receiver=")

    def sender_observation(self, state: Any, message: np.ndarray) -> dict[str, Any]:
        """Return what the sender observes. Both may be batches."""
        return _spread(self._states, state, "state") | {"message": message.copy()}

    def state_of(self, observation: dict[str, Any]) -> Any:
        """Undo `sender_observation`."""
        return _gathered(self._states, observation, "state")

    def symbols_of(self, message: Any, name: str) -> np.ndarray:
        """Return a message as a member of `messages`. An error calls it `name`."""
        symbols = _as_array(message)
        if symbols.dtype.kind not in "iu" or symbols.astype(np.int64) not in self.messages:
            raise McgError(f"the {name} must be integers in {self.messages}, not {message!r}")
        return symbols.astype(np.int64)

    def ask(self, receiver: EpisodeReceiver, states: list[Any], actions: list[Any]) -> Any:
        """Return the guess of a user's receiver, which is shown only what it may see."""
        seen = (list(states), None) if self.states_only else (states[:-1], list(actions))
        guess = _as_array(given := receiver(*seen))
        if guess.dtype.kind not in "biuf":
            raise McgError(f"the receiver must return a message's symbols, not {given!r:.60}")
        return guess

    def judge(self, guess: Any, message: np.ndarray) -> tuple[float, dict[str, Any]]:
        """Return what a guess of `message` adds to the reward, and to the `info`."""
        guess = _as_array(guess)
        correct = bool(np.array_equal(guess, message))
        score = -self.distance(message, guess) if self.distance else correct
        return self.priority * float(score), {"guess": guess, "correct": correct}

    def meme_sender(self, message: np.ndarray, seed: int) -> Sender:
        """Return MEME's sender of a message. `seed` is the episode's shared randomness."""
        return Sender(*self._shared("sender", seed), message.tolist(), self.channel)

    def meme_reader(self, states: list[Any], actions: list[Any], seed: int) -> "RecordReader":
        """Return MEME's receiver of a record, which may still grow."""
        agent, config, space = self._shared("receiver", seed)
        observer = Observer(agent, config.decoder(space), self.channel)
        # A user's decoder is shown every step.
        return RecordReader(observer, states, actions, 0 if config.custom else len(self.messages))

    def _shared(self, player: str, seed: int) -> tuple[Agent, CouplerConfig, MessageSpace]:
        """Return what MEME's sender and receiver both start from."""
        if self.agent is None or seed == NOT_RESET:
            raise McgError(f"MEME's {player} needs an agent=, and an episode that has been reset")
        return self.agent, self.config.seeded(seed), MessageSpace.of(self.prior)


class Referee:
    """Draws each episode's message, and keeps the record that a receiver may read.

    Attributes:
        message: This episode's, of shape (length,).
        seed: Randomness that both players may use, which is new in each episode.
        states: Copies of the episode's observations so far.
        actions: Its executed actions, which are one fewer.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules, noise = rules, rules.channel.noise
        # Kept out of the wrapper stack, so that remaking it from its spec adds no second one.
        self._env = ActuatorNoise(rules.env, noise) if noise else rules.env
        self._draws = Keystream(secrets.token_bytes(16), "messages")
        self.message, self.seed = np.zeros(0, np.int64), NOT_RESET
        self.states: list[Any] = []
        self.actions: list[Any] = []
        self._reader: RecordReader | None = None

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and return the base environment's observation and `info`."""
        if seed is not None:
            self._draws = Keystream(seed, "messages")
        options = dict(options or {})
        message = options.pop("message", None)
        shared_seed = int(self._draws.random() * 2**53)
        if message is None:
            message, _ = Belief([], source_of(self._rules.prior, "prior")).draw(self._draws.random)
        self.message, self.seed = self._rules.symbols_of(message, "message"), shared_seed
        state, info = self._env.reset(seed=seed, options=options or None)
        self.states, self.actions, self._reader = [snapshot(state)], [], None
        return state, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Execute the sender's action, or what noise makes of it, in the base environment."""
        chosen = snapshot(action)  # The environment may change it in place.
        state, reward, terminated, truncated, info = self._env.step(action)
        self.states.append(snapshot(state))
        self.actions.append(info.get(EXECUTED, chosen))
        return state, reward, terminated, truncated, info

    def meme_reader(self) -> "RecordReader":
        """Return MEME's receiver of this episode."""
        self._reader = self._reader or self._rules.meme_reader(self.states, self.actions, self.seed)
        return self._reader


class RecordReader:
    """Shows a record to MEME's receiver when asked, until `length` symbols are certain."""

    def __init__(
        self, observer: Observer[Any], states: list[Any], actions: list[Any], length: int
    ) -> None:
        self._observer, self._states, self._actions = observer, states, actions
        self._length = length
        self._certain: list[int] = []

    def belief(self) -> Belief:
        """Return the posterior after the record so far."""
        self._read()
        belief: Belief = self._observer.decoder.belief()
        return belief

    def guess(self) -> list[int]:
        """Return a message that takes the likeliest symbol at each place."""
        self._read()
        return self._certain or self.belief().draw(None)[0]

    def _read(self) -> None:
        observer, states, actions = self._observer, self._states, self._actions
        while (step := observer.steps) < len(actions) and not self._certain:
            observer.observe(
                states[step],
                actions[step],
                next_observation=states[step + 1],
                episode_start=not step,
            )
            if self._length and observer.steps % _STEPS_PER_LOOK == 0:
                certain = observer.decoder.certain()
                self._certain = certain if len(certain) == self._length else []


class _RegisteredGame(MarkovCodingGame):
    """A game that its id and options make again, so that its spec lists no wrapper."""

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        spec, inner = self.unwrapped.spec, self.env.spec
        return replace(spec, max_episode_steps=inner.max_episode_steps) if spec and inner else None


def make_game(game: Any, **options: Any) -> gym.Env:
    """The entry point of every registered id."""
    spec, options = with_agent(find_game(game), options)
    base, options = split_options(MarkovCodingGame, options)
    return _RegisteredGame(make_base(spec, base), **options)


def with_agent(spec: GameSpec, options: dict[str, Any]) -> tuple[GameSpec, dict[str, Any]]:
    """Load the agent that MEME's receiver assumes, and give the game the options that it needs."""
    given = options.get("agent")
    needs_default = "agent" not in options and not options.get("receiver")
    name = (spec.receiver_agent or spec.agent) if needs_default else given
    if name is None:
        return spec, with_channel_of(spec, options)
    # A game's file is not trusted to run code.
    agent = resolve_agent(name, temperature=options.get("temperature"), trusted=given is not None)
    return with_options_of(agent, spec), options | {"agent": agent, "temperature": None}


def with_channel_of(spec: GameSpec, options: dict[str, Any]) -> dict[str, Any]:
    """Default to the channel of a game's own agent, where that agent itself is not used."""
    remembered = {}
    with suppress(McgError):
        remembered = dict(resolve_agent(spec.agent).channel) if spec.agent else {}
    return options | {key: it for key, it in remembered.items() if options.get(key) is None}


def _spread(space: gym.Space[Any], value: Any, key: str) -> dict[str, Any]:
    """Return the leaves of a member of `space`, or of the space itself, by their paths."""
    if not isinstance(space, _NESTED):
        return {key: value}
    names: Any = space if isinstance(space, gym.spaces.Dict) else range(len(space))
    parts = (_spread(space[name], value[name], f"{key}/{name}") for name in names)
    return {path: leaf for part in parts for path, leaf in part.items()}


def _gathered(space: gym.Space[Any], leaves: dict[str, Any], key: str) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {name: _gathered(space[name], leaves, f"{key}/{name}") for name in space}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_gathered(part, leaves, f"{key}/{at}") for at, part in enumerate(space))
    return leaves[key]


def _as_array(message: Any) -> np.ndarray:
    return np.array(list(message) if isinstance(message, bytes) else message, ndmin=1)


def checked_messages(count: int | np.integer) -> int:
    """Return a number of equally likely messages, if it can be a prior."""
    if not 1 <= count <= _MAX_MESSAGES:
        raise McgError(f"the prior takes 1 to {_MAX_MESSAGES:,} messages, not {count:,}")
    return int(count)


def _marginal(prior: Any, length: int) -> Any:
    if isinstance(prior, int | np.integer):
        return Tabular(np.ones(checked_messages(prior)) / prior)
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


def __getattr__(name: str) -> Any:
    if name == "make_coding_game":  # The entry point in specs that releases up to 0.4 stored.
        from mcg._legacy.specs import make_coding_game

        return make_coding_game
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
