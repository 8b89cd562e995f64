"""Playing a sweep's games. Each is one episode of a coding game."""

import copy
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, suppress
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg.coupling import CouplerLike
from mcg.envs import EXECUTED, MarkovCodingGame, Transition, rollout, snapshot
from mcg.eval._learned_pair import LearnedPair
from mcg.eval._plan import Plan
from mcg.eval._players import Player
from mcg.eval._run import Batches, Result
from mcg.eval._statistics import Row
from mcg.priors import LanguageModel, Tabular, UniformBytes
from mcg.priors.models import in_lockstep
from mcg.train import random_digests

_MAX_STEPS = 100_000  # Of an episode, in a game that states no time limit.


class Condition(NamedTuple):
    """One row of a sweep.

    Attributes:
        sender: An index into the cast's senders, or None for MEME's.
        agent: An index into the plan's agents, or None if the receiver is not MEME's.
        coupler: A name, or None likewise.
        messages: How many equally likely ones there are, if that is the prior.
    """

    sender: int | None
    agent: int | None
    noise: float
    states_only: bool
    coupler: str | None
    tokens: int
    messages: int | None


class Outcome(NamedTuple):
    """One game's results. None is a measure that it does not have."""

    wrong_tokens: int
    total_reward: float
    steps: int
    message_bits: float
    channel_bits: float | None
    delivered_bits: float | None = None

    def per_game(self) -> Row:
        """Return the game's own row."""
        names = ("wrong_tokens", "return", *self._fields[2:])
        return {"error": int(self.wrong_tokens > 0), **dict(zip(names, self, strict=True))}


class Cast(NamedTuple):
    """Who plays, beside the agents.

    Attributes:
        couplers: By name.
        senders: Each with its receiver, which is None for MEME's.
        dynamics: A user's, for a receiver of states.
    """

    couplers: Mapping[str, CouplerLike]
    senders: list[tuple[Player, Player | None]]
    dynamics: Any


class Worker:
    """Plays one game in each slot. The games take turns, and share forward passes of the prior."""

    def __init__(self, cast: Cast, plan: Plan, model: LanguageModel | None) -> None:
        self._setting, self._slots = (cast, plan, model), plan.slots
        self._runner: TrialRunner | None = None

    def close(self) -> None:
        if self._runner:
            self._runner.close()

    def play(self, batches: Batches) -> Generator[Result, None, None]:
        """Play in any order, with as many slots as the plan has."""
        queue, slots = iter(batches.items()), min(self._slots, len(batches))
        if slots > 1:
            yield from in_lockstep(self._slot(queue) for _ in range(slots))
        else:
            self._runner = self._runner or TrialRunner(*self._setting)
            yield from _play(self._runner, queue)

    def _slot(self, queue: Iterator[tuple[int, list[Condition]]]) -> Generator[Result, None, None]:
        with closing(TrialRunner(*self._setting)) as runner:
            yield from _play(runner, queue)


def concurrent_games(cast: Cast, plan: Plan, model: LanguageModel | None, tokens: int) -> int:
    """Return how many games a process should play at once. It must not change any of them."""
    are_built_in = all(isinstance(coupler, str) for coupler in cast.couplers.values())
    if model is None or cast.senders or not are_built_in:
        return 1  # A user's coupler or sender may keep state between games.
    slots = model.predictor.batch_size(tokens)
    return slots if slots > 1 and _copies_are_independent(plan) else 1


def _play(runner: "TrialRunner", queue: Iterator[tuple[int, list[Condition]]]) -> Iterator[Result]:
    for index, conditions in queue:
        for condition in conditions:
            yield index, condition, runner.play(index, condition)


def _copies_are_independent(plan: Plan) -> bool:
    """An environment may keep global state, such as NumPy's generator, or need the main thread."""

    def slot() -> Generator[list[object], None, None]:
        with plan.make_env() as first, plan.make_env() as second:
            yield [list(random_digests(first, 0)), list(random_digests(second, 1))]
            turns = zip(random_digests(first, 0), random_digests(second, 1), strict=True)
            yield list(map(list, zip(*turns, strict=True)))

    with suppress(Exception):
        alone, in_turns = in_lockstep([slot()])
        return alone == in_turns
    return False


class TrialRunner:
    """Plays a plan's games one after another, in one environment for each agent."""

    def __init__(self, cast: Cast, plan: Plan, model: LanguageModel | None) -> None:
        self._cast, self._plan, self._model = cast, plan, model
        self._envs = [plan.make_env(agent) for agent in plan.agents or [None]]
        self._games: dict[Condition, tuple[MarkovCodingGame, Any]] = {}

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def play(self, index: int, condition: Condition) -> Outcome:
        """Play game number `index`.

        The index alone fixes the start and the message's tokens, so conditions are compared on
        common random numbers, and a row does not depend on what else the sweep holds.
        """
        game, prior = self._games.get(condition) or self.make_game(condition)
        if self._model is None:  # Otherwise an idle game would hold on to attention caches.
            self._games[condition] = game, prior
        seed = np.random.SeedSequence([self._plan.seed, index]).generate_state(1).item()
        sender, receiver = self._players(condition)
        states: list[Any] = []  # All that a receiver other than MEME's is shown.
        acting = _OtherSender(game, sender, states) if sender else _MemeSender(game, condition)
        total_reward, actions = 0.0, list[Any]()
        for step in _episode(game, acting, seed):
            acting.observe(step)
            if not math.isfinite(step.reward):
                raise McgError(
                    f"trial {index}, step {len(actions)}: the environment's reward is {step.reward}"
                )
            total_reward += step.reward
            actions.append(step.action)

        message = step.next_observation["message"]
        message_bits = -prior.evaluate(message.tolist()) / math.log(2)
        if receiver:
            seen = None if condition.states_only else actions
            guess, posterior = _checked_guess(receiver, states, seen, len(message)), None
            if sender and isinstance(sender.function, LearnedPair):
                masses = sender.function.posterior(states[:-1], actions, condition.noise)
                posterior = math.log(masses[message[0]])
        else:
            guess, posterior = step.info["guess"], game.belief().log_probability(message.tolist())
        delivered = None if posterior is None else float(message_bits + posterior / math.log(2))
        wrong_tokens = int((guess != message).sum())
        return Outcome(
            wrong_tokens, total_reward, len(actions), message_bits, acting.bits, delivered
        )

    def make_game(self, condition: Condition) -> tuple[MarkovCodingGame, Any]:
        """Return a condition's coding game and its prior. Players that do not fit are refused."""
        prior, options = self._prior(condition), dict[str, Any](noise=condition.noise)
        if condition.agent is None or condition.coupler is None:
            options["receiver"] = lambda *_: [0] * condition.tokens  # The real one guesses later.
        else:
            options["agent"] = self._plan.agents[condition.agent]
            options["coupler"] = self._cast.couplers[condition.coupler]
            options |= {"states_only": condition.states_only, "dynamics": self._cast.dynamics}
        env = self._envs[condition.agent or 0]
        game = MarkovCodingGame(env, prior=prior, priority=0.0, **options)
        for player in filter(None, self._players(condition)):
            player.check_fits(game, condition.states_only)
        return game, prior

    def _players(self, condition: Condition) -> tuple[Player | None, Player | None]:
        return (None, None) if condition.sender is None else self._cast.senders[condition.sender]

    def _prior(self, condition: Condition) -> Any:
        if condition.messages:
            return Tabular(np.ones(condition.messages) / condition.messages)
        if self._model is None:
            return UniformBytes(condition.tokens)
        model = copy.copy(self._model)  # The copies share what the model has predicted.
        model.length = condition.tokens
        return model


def _episode(
    game: MarkovCodingGame, act: Callable[[Any, bool], Any], seed: int
) -> Iterator[Transition]:
    spec = game.env.spec
    limit = max(_MAX_STEPS, (spec and spec.max_episode_steps) or 0)
    for step in islice(rollout(game, act, seed), limit):
        yield step
        if step.episode_end:
            return
    raise McgError(
        f"an episode was still going after {limit:,} steps; give the game a time limit, such as "
        "the option max_episode_steps"
    )


class _MemeSender:
    """Acts in one episode of a coding game, and counts the information of what is seen."""

    def __init__(self, game: MarkovCodingGame, condition: Condition) -> None:
        self._game, self._is_exact = game, not (condition.noise or condition.states_only)
        self._sender: Any = None
        self._state: Any = None

    @property
    def bits(self) -> float:
        return self._sender.bits

    def __call__(self, observation: dict[str, Any], _episode_start: bool) -> Any:
        self._sender = self._sender or self._game.sender()
        self._state = snapshot(self._game.state_of(observation))
        return self._sender.act(self._state)

    def observe(self, step: Transition) -> None:
        if not self._is_exact or EXECUTED in step.info:  # Noise that no row states is refused.
            after = self._game.state_of(step.next_observation)
            self._sender.observe(self._state, step.action, next_observation=after)


class _OtherSender:
    """Likewise for a sender whose distribution of actions, and so their information, is unknown."""

    bits = None

    def __init__(self, game: MarkovCodingGame, player: Player, states: list[Any]) -> None:
        self._game, self._name, self._act = game, player.name, player.sender()
        self._states = states

    def __call__(self, observation: dict[str, Any], episode_start: bool) -> Any:
        if episode_start:
            self._keep(observation)
        action, space = self._act(observation), self._game.action_space
        if isinstance(space, gym.spaces.Box):
            fits = np.shape(action) == space.shape
        else:
            action = action[()] if isinstance(action, np.ndarray) else action
            fits = action in space
        if not fits:
            raise McgError(f"the sender {self._name} must give one of {space}, not {action!r:.60}")
        return action

    def observe(self, step: Transition) -> None:
        self._keep(step.next_observation)

    def _keep(self, observation: dict[str, Any]) -> None:
        self._states.append(snapshot(self._game.state_of(observation)))


def _checked_guess(
    receiver: Player, states: list[Any], actions: list[Any] | None, length: int
) -> np.ndarray:
    given = receiver.guess(list(states), actions and list(actions))
    guess = np.array(list(given) if isinstance(given, bytes) else given, ndmin=1)
    if guess.shape != (length,) or guess.dtype.kind not in "iu":
        raise McgError(
            f"the receiver {receiver.name} must give {length} integers, not {given!r:.60}"
        )
    return guess
