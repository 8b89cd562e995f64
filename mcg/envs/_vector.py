"""The Markov coding game as a wrapper of any Gymnasium vector environment.

It plays by the same `Rules` as a single game, but does nothing for each copy in Python: the
records are arrays, messages are drawn in batches, and MEME's receivers run in one compiled call.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import NDArray

from mcg._portable import Floats, Ints, Keystream
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.coupling import Belief, FactoredSource, pick, source_of
from mcg.envs._coding import NOT_RESET, EpisodeReceiver, MarkovCodingGame, Rules, with_agent
from mcg.envs._receivers import Bools, Receivers
from mcg.envs._rollout import EXECUTED, snapshot
from mcg.envs._spec import GameSpec, find_game, make_base, registration_of, split_options
from mcg.meme import Sender
from mcg.priors import LanguageModel
from mcg.priors.models import SharedPredictor

_SYNC_OPTIONS = ("copy", "observation_mode", "autoreset_mode")  # Those of `SyncVectorEnv`.
_ARRAY_SPACES = (
    gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
)
_FIRST_ROOM = 32  # Steps that a record holds before it first doubles.
_CHEAP_DRAWS = 2**12  # Symbols that are drawn at once from a factored prior.
_MODEL_DRAWS = 32  # The fewest messages that are drawn at once from a model.


class VectorCodingGame(VectorWrapper):
    """`MarkovCodingGame` for each copy of a vector environment, under any autoreset mode.

    Args:
        envs: The base environments, each inside the agent's wrappers.
        agent: As for `MarkovCodingGame`.
        game: One more copy of the base environment, for what a vector does not tell, such as its
            transition table.
        guesses: Whether `infos` holds each `guess`. If not, a receiver stops as soon as it has
            ruled the message out, which spares most of a language model's work.
        receiver: As for `MarkovCodingGame`.
        **options: The others of `MarkovCodingGame`.
    """

    def __init__(
        self,
        envs: VectorEnv,
        agent: Any = None,
        *,
        game: gym.Env | None = None,
        guesses: bool = True,
        receiver: EpisodeReceiver | None = None,
        **options: Any,
    ) -> None:
        super().__init__(envs)
        rules = self._rules = Rules(game or _OneCopy(envs), agent, **options)
        self._receiver, self._shows_guesses = receiver, guesses
        rules.check_receiver(receiver)
        if rules.env.observation_space.shape != envs.single_observation_space.shape:
            raise McgError("each copy of the environment must be inside `agent.wrap`")
        if rules.distance and not guesses:
            raise McgError("distance= needs every guess, so it does not go with guesses=False")
        count = self._count = envs.num_envs
        self._mode = AutoresetMode(envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self.single_observation_space = rules.sender_space
        self.observation_space = batch_space(rules.sender_space, count)

        self._prior = _BatchedPrior(rules, count)
        self._receivers = None if receiver else Receivers.of(rules, count, self._prior.predict)
        self._noise = np.random.default_rng()
        self._messages = np.zeros((count, len(rules.messages)), np.int64)
        self._shared_seeds = np.full(count, NOT_RESET)
        self._states = _Record(envs.single_observation_space, count)
        self._actions = _Record(envs.single_action_space, count, float_type=np.float64)
        self._steps = np.zeros(count, np.int64)
        self._games = np.arange(count)
        self._restarting = self._games[:0]  # Those that the next step only resets.

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Start episodes. `options["message"]` may give one message for all, or one for each."""
        options = dict(options or {})
        given, games = options.pop("message", None), self._games
        if given is not None:
            rows = given if np.ndim(given) == 2 else [given] * self._count
            if len(rows) != self._count:
                raise McgError(f"give one message or {self._count}, not {len(rows)}")
            given = np.array([self._rules.symbols_of(row, "message") for row in rows])
        if "reset_mask" in options:
            is_separable = isinstance(self.unwrapped, SyncVectorEnv | AsyncVectorEnv)
            if not (is_separable or self._mode == AutoresetMode.DISABLED):
                raise McgError('a reset_mask needs autoreset_mode="Disabled"')
            games = np.flatnonzero(options["reset_mask"])
        states, infos = self.env.reset(seed=seed, options=options or None)

        seeds = seed + self._games if isinstance(seed, int | np.integer) else seed
        seeds = None if seed is None or None in seeds else [int(seeds[game]) for game in games]
        if seeds:
            material = str(seeds).encode()
            self._prior.seed(Keystream(material, "messages").word(0))
            self._noise = np.random.default_rng(Keystream(material, "noise").word(0))
        self._begin(games, seeds)
        if given is not None:
            self._messages[games] = given[games]
        self._restarting = np.setdiff1d(self._restarting, games)
        self._states.write(games, 0, self._states.rows(states)[games])
        return self._rules.sender_observation(states, self._messages), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Take an action in each copy. The receivers of those that end guess."""
        games, steps, noise = self._games, self._steps, self._rules.channel.noise
        if self._shared_seeds[0] == NOT_RESET:
            raise gym.error.ResetNeeded("call reset() before step()")
        if steps.max() + 1 == self._states.array.shape[1]:
            self._states.double()
            self._actions.double()
        if noise:
            actions = self._with_noise(actions, noise)
        self._actions.write(games, steps, self._actions.rows(actions))
        states, rewards, terminated, truncated, infos = self.env.step(actions)
        rewards, ended = rewards.astype(np.float64), terminated | truncated
        finished, infos = ended.nonzero()[0], dict(infos)
        is_over = len(finished) and self._mode == AutoresetMode.SAME_STEP
        last_infos = infos.setdefault("final_info", {}) if is_over else infos
        if noise or EXECUTED in infos or EXECUTED in last_infos:
            self._report_executed(infos, ~ended if is_over else np.ones_like(ended))
            if is_over:
                self._report_executed(last_infos, ended)

        steps += 1
        if len(self._restarting):
            self._begin(self._restarting)
        rows = self._states.rows(states)
        self._states.write(games, steps, rows)
        if is_over:
            self._take_final_states(infos, finished)
        if len(finished):
            self._judge(ended, finished, rewards, last_infos)
        if is_over:
            self._begin(finished)
            self._states.write(finished, 0, rows[finished])
        elif self._mode == AutoresetMode.NEXT_STEP:
            self._restarting = finished
        observations = self._rules.sender_observation(states, self._messages)
        return observations, rewards, terminated, truncated, infos

    def sender(self, index: int) -> Sender:
        """Return MEME's sender for the message that one copy has now."""
        return self._rules.meme_sender(self._messages[index], int(self._shared_seeds[index]))

    def state_of(self, observations: dict[str, Any]) -> Any:
        """Return the base environments' part of the observations, in their own form."""
        return self._rules.state_of(observations)

    def _begin(self, games: Ints, seeds: Sequence[int] | None = None) -> None:
        """Give some games new messages and empty records."""
        drawn = self._prior.first_for(seeds) if seeds else self._prior.take(len(games))
        self._shared_seeds[games], self._messages[games] = drawn[:, 0], drawn[:, 1:]
        self._steps[games] = 0
        if self._receivers:
            self._receivers.restart(games)

    def _with_noise(self, actions: Any, noise: float) -> Ints:
        space: Any = self.single_action_space
        uniform = space.start + self._noise.integers(space.n, size=self._count)
        return np.where(self._noise.random(self._count) < noise, uniform, actions)

    def _report_executed(self, infos: dict[str, Any], is_covered: Bools) -> None:
        """Record the actions that a base environment says it executed, or else report ours."""
        if EXECUTED in infos:
            games = np.flatnonzero(infos[f"_{EXECUTED}"])
            self._actions.write(games, self._steps[games], infos[EXECUTED][games])
        elif self._rules.channel.noise:
            is_covered[self._restarting] = False
            executed = self._actions.array[self._games, self._steps] * is_covered
            infos[EXECUTED], infos[f"_{EXECUTED}"] = executed, is_covered.copy()

    def _take_final_states(self, infos: dict[str, Any], finished: Ints) -> None:
        """Record the last states of games that were reset at once, and add their messages."""
        observations = np.full(self._count, None, object)
        for game in finished:
            state = infos["final_obs"][game]
            self._states.array[game, self._steps[game]] = snapshot(state)
            observations[game] = self._rules.sender_observation(state, self._messages[game])
        infos["final_obs"] = observations

    def _judge(self, ended: Bools, finished: Ints, rewards: Floats, infos: dict[str, Any]) -> None:
        """Add the bonus of each game that has ended to `rewards`, and its verdict to `infos`."""
        rules, messages = self._rules, self._messages
        if self._receivers:
            known = messages[:, :0] if self._shows_guesses else messages
            record = self._states.array, self._actions.array, self._steps
            guesses, unread = self._receivers.read(*record, ended, np.ascontiguousarray(known))
            guesses, finished = guesses * ended[:, None], unread.nonzero()[0]
            correct = ended & ~unread & (guesses == messages).all(axis=1)
            infos.update(guess=guesses, _guess=ended, correct=correct, _correct=ended.copy())
            if rules.distance:
                for game in np.flatnonzero(ended & ~unread):
                    rewards[game] += rules.judge(guesses[game], messages[game].copy())[0]
            else:
                rewards += rules.priority * correct
        verdicts = {}
        for game in finished.tolist():
            steps, seed = self._steps[game], int(self._shared_seeds[game])
            states, actions = self._states.of(game, steps + 1), self._actions.of(game, steps)
            if self._receiver:
                guess = rules.ask(self._receiver, states, actions)
            else:
                guess = rules.meme_reader(states, actions, seed).guess()
            bonus, verdict = rules.judge(guess, messages[game].copy())
            rewards[game] += bonus
            verdicts[game] = verdict
        for index, verdict in _evened(verdicts).items():
            self._add_info(infos, verdict, index)
        if not self._shows_guesses:
            del infos["guess"], infos["_guess"]


def _evened(verdicts: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
    """Fill a user's shorter guesses with -1, since all share one array."""
    longest = max((len(each["guess"]) for each in verdicts.values()), default=0)
    for each in verdicts.values():
        if missing := longest - len(each["guess"]):
            each["guess"] = np.append(each["guess"], [-1] * missing)
    return verdicts


class _OneCopy(gym.Env):
    """Stands for one copy of a vector environment, as far as that tells of it."""

    def __init__(self, envs: VectorEnv) -> None:
        self.observation_space = envs.single_observation_space
        self.action_space = envs.single_action_space
        self._state = copy.deepcopy(self.observation_space)
        base: Any = envs.unwrapped
        if table := getattr(getattr(base, "envs", [base])[0].unwrapped, "P", None):
            self.P = table

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._state.seed(0)
        return self._state.sample(), {}


class _Record:
    """Each game's states or actions so far, in `array` of shape (games, room, ...)."""

    def __init__(self, space: gym.Space[Any], count: int, float_type: Any = None) -> None:
        self._batch_space = None if isinstance(space, _ARRAY_SPACES) else batch_space(space, count)
        shape, dtype = ((), object) if self._batch_space else (space.shape or (), space.dtype)
        dtype = float_type if float_type and np.dtype(dtype).kind == "f" else dtype
        self.array = np.zeros((count, _FIRST_ROOM, *shape), dtype)

    def rows(self, batch: Any) -> NDArray[Any]:
        """Return a vector environment's batch as an array with a row for each game."""
        if self._batch_space is None:
            return np.asarray(batch)
        return np.fromiter(iterate(self._batch_space, copy.deepcopy(batch)), object)

    def write(self, games: Ints, steps: Any, rows: NDArray[Any]) -> None:
        self.array[games, steps] = rows

    def of(self, game: int, count: int) -> list[Any]:
        """Return one game's first values, which later episodes leave alone."""
        return list(self.array[game, :count].copy())

    def double(self) -> None:
        self.array = np.concatenate([self.array, np.zeros_like(self.array)], axis=1)


class _BatchedPrior:
    """Draws episodes ahead of need. Each is a row: its shared seed, and then its message.

    Attributes:
        predict: For a language model, gives the top tokens after many prefixes in one pass.
    """

    def __init__(self, rules: Rules, count: int) -> None:
        self._length, self._batch_size = len(rules.messages), count
        self.predict = None
        if type(rules.prior) is LanguageModel:
            rules.prior = copy.copy(rules.prior)
            self._predictor = rules.prior.predictor = SharedPredictor(rules.prior.predictor)
            self._most_texts = self._predictor.batch_size(self._length)
            self._batch_size = min(max(count, _MODEL_DRAWS), self._most_texts)
            self.predict = self._predict
        self._source = source_of(rules.prior, "prior")
        if isinstance(self._source, FactoredSource):
            self._batch_size = max(count, _CHEAP_DRAWS // self._length)
        self.seed(None)

    def seed(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)
        self._drawn = np.zeros((0, 1 + self._length), np.int64)

    def take(self, count: int) -> Ints:
        """Return the next `count` episodes."""
        if count > len(self._drawn):
            more = max(count - len(self._drawn), self._batch_size)
            uniforms = self._rng.random((more, 1 + self._length))
            self._drawn = np.concatenate([self._drawn, self._draw(uniforms)])
        taken, self._drawn = self._drawn[:count], self._drawn[count:]
        return taken

    def first_for(self, seeds: Sequence[int]) -> Ints:
        """Return the episode that a single game would start with from each seed."""
        streams = [Keystream(seed, "messages") for seed in seeds]
        numbers = [[each.random() for _ in range(1 + self._length)] for each in streams]
        return self._draw(np.array(numbers))

    def _draw(self, uniforms: Floats) -> Ints:
        drawn = (uniforms * 2**53).astype(np.int64)
        messages, uniforms = drawn[:, 1:], uniforms[:, 1:]
        if isinstance(self._source, FactoredSource):
            for depth, ends in enumerate(map(np.cumsum, self._source.components)):
                messages[:, depth] = ends.searchsorted(uniforms[:, depth] * ends[-1], "right")
        elif self.predict:
            for depth in range(self._length):
                rows = zip(self.predict(messages[:, :depth].tolist()), uniforms, strict=True)
                messages[:, depth] = [it[pick(masses, own[depth])] for (it, masses), own in rows]
        else:
            for message, own in zip(messages, uniforms.tolist(), strict=True):
                message[:] = Belief([], self._source).draw(iter(own).__next__)[0]
        return drawn

    def _predict(self, prefixes: Sequence[Sequence[int]]) -> list[tuple[Ints, Floats]]:
        predictor, size = self._predictor, self._most_texts
        texts = list(map(predictor.window_after, prefixes))
        batches = (texts[start : start + size] for start in range(0, len(texts), size))
        return [row for batch in batches for row in predictor.top_rows(batch)]


def make_vector_game(
    game: Any, num_envs: int = 1, max_episode_steps: int | None = None, **options: Any
) -> VectorCodingGame:
    """The vector entry point of every registered id. It also takes `SyncVectorEnv`'s options."""
    sync = {name: options.pop(name) for name in _SYNC_OPTIONS if name in options}
    guesses = options.pop("guesses", True)
    spec, options = with_agent(find_game(game), options)
    base, options = split_options(MarkovCodingGame, options)
    with make_base(spec, base) as single:
        limit = single.spec.max_episode_steps if single.spec else None
        if max_episode_steps and max_episode_steps != -1:  # As in `gym.make`, it only shortens.
            base["max_episode_steps"] = min(max_episode_steps, limit or max_episode_steps)
        agent = options.get("agent")
        agent = agent and agent.for_env(single)
        is_plain = not agent or agent.wrap(single) is single
        envs = _own_vector(spec, base, single, num_envs, sync) if is_plain else None
        envs = envs or SyncVectorEnv([partial(_wrapped, spec, base, agent)] * num_envs, **sync)
        games = VectorCodingGame(envs, game=single, guesses=guesses, **options)
    return games


def _own_vector(
    spec: GameSpec, options: dict[str, Any], single: gym.Env, count: int, sync: dict[str, Any]
) -> VectorEnv | None:
    """Return the base game's own vector form, if it has one that does all that was asked."""
    registration = registration_of(spec.environment.rpartition(":")[2])
    mode = AutoresetMode(sync.get("autoreset_mode", AutoresetMode.NEXT_STEP))
    if sync.keys() - {"autoreset_mode"} or options.get("render_mode") or not registration:
        return None
    options = spec.options | options
    if options.get("max_episode_steps", 1) in (-1, None):  # Only `gym.make` knows what these mean.
        return None
    with suppress(gym.error.Error, TypeError):
        envs = gym.make_vec(registration, count, "vector_entry_point", **options)
        # Atari's, for one, shows stacked grey frames where a single game shows the screen.
        is_alike = envs.single_observation_space == single.observation_space
        if is_alike and envs.metadata.get("autoreset_mode") == mode:
            return envs
        envs.close()
    return None


def _wrapped(spec: GameSpec, options: dict[str, Any], agent: Agent | None) -> gym.Env:
    env = make_base(spec, options)
    return agent.wrap(env) if agent else env
