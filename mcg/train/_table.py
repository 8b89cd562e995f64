"""A game's transition table, as Gymnasium's toy-text games publish it in `env.P`.

It is used only if it is the game as played. A policy is then followed exactly, to the time limit.
"""

import math
from collections import defaultdict
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg._utils.errors import McgError, first_line
from mcg.agents import Agent
from mcg.agents.wrappers import (
    ACTION_MASK,
    OBSERVATION,
    ActionMask,
    flat_mask,
    mask_of,
    wrappers_of,
)
from mcg.envs import ActuatorNoise, rollout
from mcg.train._evaluation import MAX_EPISODE_STEPS
from mcg.train._goal import STANDARD_ERRORS
from mcg.train._information import information, noise_channel

_CHECK_STEPS = 1000  # Of random play, and as many of good play, which must all be in the table.
_SURPRISE = 20.0  # Nats. A count that is less likely than this is not the table's.
_LOOKAHEAD = 300  # The steps that this good play plans for.
_START_SAMPLES = 1000, 50_000  # Resets, if they all give one state and if not.
_TRACE = 1e-30  # Every state is given this chance of starting, so that each has values.
_NEGLIGIBLE = 1e-42  # A share of episodes that may be left unfinished.
_CANCELLED = 1e-12  # A return that is a smaller share of the rewards' sizes is mere rounding.
_DENSE_SPEED = 10  # How much faster a matrix product multiplies than a sparse loop does.
# These leave the game as it is, or else are accounted for.
_KNOWN_WRAPPERS = (
    *("ActionMask", "ActuatorNoise", "HumanRendering", "Monitor", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    "TimeLimit",
)


class Expectations(NamedTuple):
    """What a policy gets in an episode.

    Attributes:
        std: That of one episode's return.
        error: The mean's standard error. It is 0 unless the start states had to be sampled.
    """

    mean: float
    std: float
    steps: float
    bits: float
    error: float = 0.0

    @property
    def bits_a_step(self) -> float:
        """The policy's rate."""
        return self.bits / self.steps

    @property
    def least(self) -> float:
        """The return that it surely has."""
        return self.mean - STANDARD_ERRORS * self.error

    def meets(self, goal: float) -> bool:
        """Say whether the return is at a goal, to within rounding."""
        return self.least >= goal - 1e-12 * max(abs(goal), self.std)


class Flow(NamedTuple):
    """A policy, followed to the time limit.

    Attributes:
        visits: The expected number to each state in an episode, shape (states,).
        values: The gains to come from each state at an episode's start, shape (states,).
        onward: The gains that follow each outcome, averaged over the times at which its state is
            visited. Shape (outcomes,).
    """

    visits: Floats
    values: Floats
    onward: Floats


class Table:
    """All outcomes of `env.unwrapped.P[state][action]`, as parallel arrays.

    Args:
        env: The game as it is played. `McgError` says why, if its table cannot be used.
        noise: The actuator noise, already in `env`, whose effect a receiver sees.
        states_only: Whether a receiver sees the next state, and not the action.

    Attributes:
        shape: The numbers of states and actions.
        horizon: The time limit.
        allowed: The action masks, of that shape.
        likelihoods: As for `information`.
        pairs: Each outcome's `state * actions + action`, shape (outcomes,), as are the next four.
        chances: Its probability, given that the action is executed.
        successors: The next state.
        rewards: The game's own.
        ended: Whether it terminates the episode.
    """

    def __init__(self, env: gym.Env[Any, Any], noise: float = 0.0, states_only: bool = False):
        self._env = env = env.env if isinstance(env, ActionMask) else env
        self.horizon, self._obedience = MAX_EPISODE_STEPS, 1.0
        try:
            self._read()
        except (TypeError, LookupError, ValueError) as error:  # `P` may be anything.
            if isinstance(error, McgError):
                raise
            raise McgError(f"env.P is no transition table: {first_line(error)}") from error
        self._read_wrappers()
        self._check_play()
        self.likelihoods = self._next_states() if states_only else None
        if noise and not states_only:
            self.likelihoods = noise_channel(self.shape[1], noise).repeat(self.shape[0], axis=0)

    def evaluate(self, policy: Floats) -> Expectations:
        """Follow a policy of shape (states, actions)."""
        visits, values, onward = self.follow(policy, self.mean_of(policy, self.rewards))
        starts, samples = self._starts
        mean = float(starts @ values)
        if abs(mean) < _CANCELLED * visits @ self.mean_of(policy, np.abs(self.rewards)):
            mean = 0.0
        square = visits @ self.mean_of(policy, self.rewards * (self.rewards + 2 * onward))
        bits = visits @ information(policy, self.likelihoods) / math.log(2)
        error = math.sqrt(starts @ (values - mean) ** 2 / samples)
        std = math.sqrt(max(float(square) - mean**2, 0.0))
        return Expectations(mean, std, float(visits.sum()), float(bits), error)

    def policy_of(self, agent: Agent) -> Floats:
        """Return an agent's probabilities in every state."""
        seen: Any = range(self.shape[0])
        if agent.training_env.is_masked:
            seen = ({OBSERVATION: state, ACTION_MASK: self.allowed[state]} for state in seen)
        return np.array([agent.probabilities(each) for each in seen]).reshape(self.shape)

    def follow(self, policy: Floats, gains: Floats, discount: float = 1.0) -> Flow:
        """Follow a policy that earns `gains`, of shape (states,), in each step."""
        goes_on = discount * ~self.ended
        weights = np.bincount(self._edges, self._weights(policy) * goes_on).astype(float)
        weights[weights < _NEGLIGIBLE**2] = 0  # Subnormal numbers are slow.
        chain = *self._ends, weights, self._starts[0] + _TRACE, gains, self.horizon
        squaring = (2 * self.shape[0]) ** 3 * math.log2(2 * self.horizon) / _DENSE_SPEED
        visits, values, sums = _step_by_step(*chain, int(squaring / (4 * len(weights))))
        if not len(visits):
            visits, values, sums = _by_squaring(*chain)
        return Flow(visits, values, goes_on * sums[self._edges] / visits[self._sources])

    def mean_of(self, policy: Floats, amounts: Floats) -> Floats:
        """Average an amount for each outcome over a step from each state."""
        return np.bincount(self._sources, self._weights(policy) * amounts).astype(float)

    def by_action(self, amounts: Floats) -> Floats:
        """Average an amount for each outcome over each choice. A masked one gets -inf."""
        means = np.bincount(self.pairs, self.chances * amounts).reshape(self.shape)
        return np.where(self.allowed, self._noisy(means.astype(float)), -np.inf)

    def optimum(self) -> float:
        """Return the best return of any policy, even of one that sees the clock."""
        return float(self._starts[0] @ self._best_values(self.horizon).max(axis=1))

    def _best_values(self, steps: int) -> Floats:
        values = np.zeros(self.shape[0])
        for _ in range(steps):
            by_action = self.by_action(self.rewards + ~self.ended * values[self.successors])
            values, earlier = by_action.max(axis=1), values
            if np.array_equal(values, earlier):
                break
        return by_action

    def _noisy(self, by_action: Floats) -> Floats:
        """Mix each action with the mean of all, as actuator noise does."""
        if self._obedience == 1:
            return by_action
        return self._obedience * by_action + (1 - self._obedience) * by_action.mean(
            1, keepdims=True
        )

    def _weights(self, policy: Floats) -> Floats:
        return self._noisy(policy).ravel()[self.pairs] * self.chances

    def _next_states(self) -> Floats:
        """Return each action's chance of each next state, of those that can follow its state."""
        sources = self._ends[0]
        places = np.arange(len(sources)) - np.searchsorted(sources, sources)
        likelihoods = np.zeros((*self.shape, places.max() + 1))
        index = self._sources, self.pairs % self.shape[1], places[self._edges]
        np.add.at(likelihoods, index, self.chances)
        return self._noisy(likelihoods)

    @cached_property
    def _starts(self) -> tuple[Floats, float]:
        """Each state's chance of starting an episode, and the number of samples behind it."""
        fewest, most = _START_SAMPLES
        game = self._env.unwrapped
        game.reset(seed=0)
        seen = [game.reset()[0] for _ in range(fewest)]
        stated = np.asarray(getattr(game, "initial_state_distrib", ()), float)
        if stated.shape == self.shape[:1] and stated[seen].all():
            shares = stated / stated.sum()
            # A subclass may start in only some of these states.
            covered = shares[np.unique(seen)].sum()
            covers = covered > min(0.9, fewest / 10 / np.count_nonzero(shares))
            surplus = np.bincount(seen, minlength=len(shares)) - fewest * shares
            if covers and not _is_unlikely(surplus, fewest * shares * (1 - shares)):
                return shares, math.inf
        if len(set(seen)) > 1:
            seen += [game.reset()[0] for _ in range(most - fewest)]
        return np.bincount(seen, minlength=self.shape[0]) / len(seen), len(seen)

    def _read(self) -> None:
        game: Any = self._env.unwrapped
        spaces = game.observation_space, game.action_space
        if getattr(game, "P", None) is None:
            raise McgError("it has no env.P")
        if not all(isinstance(it, gym.spaces.Discrete) for it in spaces) or spaces[0].start:
            raise McgError("that needs Discrete actions, and Discrete observations from 0")
        self.shape, self._first = (int(spaces[0].n), int(spaces[1].n)), int(spaces[1].start)
        outcomes = [
            (pair, *outcome)
            for pair, (state, action) in enumerate(np.ndindex(self.shape))
            for outcome in game.P[state][self._first + action]
        ]
        columns: Any = map(np.array, zip(*outcomes, strict=True), (int, float, int, float, bool))
        self.pairs, self.chances, self.successors, self.rewards, self.ended = columns
        totals = np.bincount(self.pairs, self.chances, math.prod(self.shape))
        if not np.allclose(totals, 1, atol=1e-6):
            raise ValueError("an action's probabilities do not add up to 1")
        if not np.isfinite(self.rewards).all():
            raise ValueError("it has a reward that is NaN or infinite")
        self._sources = self.pairs // self.shape[1]
        square = self.shape[0], self.shape[0]
        keys = np.ravel_multi_index((self._sources, self.successors), square)
        keys, self._edges = np.unique(keys, return_inverse=True)
        self._ends = np.divmod(keys, self.shape[0])  # Each edge's source and successor.
        self.allowed = np.ones(self.shape, bool)
        if callable(getattr(game, "action_mask", None)):  # As Taxi has.
            self.allowed = np.array([game.action_mask(at) for at in range(self.shape[0])], bool)
            self.allowed |= ~self.allowed.any(axis=1, keepdims=True)

    def _read_wrappers(self) -> None:
        limits = []
        for wrapper in wrappers_of(self._env):
            kind = type(wrapper)
            is_ours = kind.__module__.startswith(("gymnasium.", "mcg.", "stable_baselines3."))
            if not (is_ours and kind.__name__ in _KNOWN_WRAPPERS):
                raise McgError(f"the wrapper {kind.__name__} may change what env.P says")
            if isinstance(wrapper, gym.wrappers.TimeLimit):
                limits.append(wrapper._max_episode_steps)  # noqa: SLF001 (a spec may be missing)
            elif isinstance(wrapper, ActuatorNoise):
                self._obedience *= 1 - wrapper._saved_kwargs["noise"]  # noqa: SLF001
        self.horizon = min(limits, default=self.horizon)

    def _check_play(self) -> None:
        """Random play may never reach a reward, so the table's own best play is checked too."""
        values = self._best_values(min(self.horizon, _LOOKAHEAD))
        rng = np.random.default_rng([0, 1])  # A plain seed would repeat the game's own draws.
        is_best = values >= values.max(axis=1, keepdims=True)
        game: Any = self._env.unwrapped
        cut_at, tally = set(), _Tally()
        for seed, choices in enumerate((self.allowed, is_best)):

            def act(state: int, _: bool, choices: np.ndarray = choices) -> int:
                return self._first + int((choices[state] * rng.random(self.shape[1])).argmax())

            length = 0
            for step in islice(rollout(self._env, act, seed), _CHECK_STEPS):
                listed = game.P[step.observation][step.action]
                played = step.next_observation, step.reward, step.terminated
                if played not in [tuple(outcome[1:]) for outcome in listed if outcome[0] > 0]:
                    raise McgError(
                        f"env.P lacks what followed action {step.action} in state "
                        f"{step.observation}"
                    )
                tally.add(int(step.observation), int(step.action), listed, played)
                mask = None if step.episode_end else mask_of(self._env, None, step.info)
                if mask is not None and (flat_mask(mask) != self.allowed[played[0]]).any():
                    raise McgError("it has action masks and no action_mask(state) that gives them")
                length = 1 if step.episode_start else length + 1
                if step.truncated:
                    cut_at.add(length)
        if tally.is_unlikely():
            raise McgError("its outcomes do not come with the probabilities in env.P")
        if len(cut_at) > 1:
            raise McgError("it truncates its episodes at times that env.P does not give")
        self.horizon = min(cut_at, default=self.horizon)


class _Tally:
    """Compares how often outcomes were played with how often a table expects them.

    Most states are seen too seldom to tell alone. So outcomes are also pooled by their place in
    the table's lists, for each action and for all of them.
    """

    def __init__(self) -> None:
        self._surpluses: dict[Any, float] = defaultdict(float)
        self._variances: dict[Any, float] = defaultdict(float)

    def add(self, state: int, action: int, listed: Any, played: tuple[Any, ...]) -> None:
        """Count one step, whose possible outcomes were `listed`."""
        outcomes = [tuple(outcome[1:]) for outcome in listed]
        chances: dict[int, float] = defaultdict(float)
        for outcome, (chance, *_) in zip(outcomes, listed, strict=True):
            chances[outcomes.index(outcome)] += chance  # One may be listed several times.
        for place, chance in chances.items():
            for pool in (place, (action, place), (state, action, place)):
                self._surpluses[pool] += (outcomes[place] == played) - chance
                self._variances[pool] += chance * (1 - chance)

    def is_unlikely(self) -> bool:
        """Say whether any count is too far from the table's."""
        surpluses, variances = self._surpluses.values(), self._variances.values()
        return _is_unlikely(np.array([*surpluses]), np.array([*variances]))


def _is_unlikely(surpluses: Floats, variances: Floats) -> bool:
    """Say whether any count's surplus over its mean is beyond Bernstein's bound."""
    return bool((surpluses**2 > 2 * _SURPRISE * (variances + np.abs(surpluses) / 3) + 1).any())


def table_of(env: gym.Env[Any, Any], noise: float = 0.0, states_only: bool = False) -> Table | None:
    """Return a game's table, if it has one that is the game as played."""
    try:
        return Table(env, noise, states_only)
    except McgError:
        return None


@kernel
def _step_by_step(
    sources: Ints,
    successors: Ints,
    weights: Floats,
    starts: Floats,
    gains: Floats,
    horizon: int,
    most_steps: int,
) -> tuple[Floats, Floats, Floats]:
    """Follow a Markov chain forwards and then backwards. Give up, with no visits, at `most_steps`.

    Returns:
        Each state's visits and its value at the start. And for each edge, the sum over all times
        of its source's probability times its successor's value one step later.
    """
    states, stride = len(starts), int(math.sqrt(horizon)) + 1
    visits, values, sums = np.zeros(states), np.zeros(states), np.zeros(len(weights))
    # Only every `stride`th distribution is kept, and the others are worked out again.
    kept, block = np.empty((stride + 1, states)), np.empty((stride + 1, states))
    kept[0], steps = starts, 0
    while steps < horizon and kept[steps // stride].sum() > _NEGLIGIBLE:
        if steps > most_steps:
            return visits[:0], values, sums
        count = min(stride, horizon - steps)
        _advance(sources, successors, weights, kept[steps // stride], block[: count + 1])
        kept[steps // stride + 1] = block[count]
        steps += count
    for first in range((steps - 1) // stride * stride, -1, -stride):
        count = min(stride, steps - first)
        _advance(sources, successors, weights, kept[first // stride], block[:count])
        for time in range(count - 1, -1, -1):
            later, values = values, gains.copy()
            for edge in range(len(weights)):
                sums[edge] += block[time, sources[edge]] * later[successors[edge]]
                values[sources[edge]] += weights[edge] * later[successors[edge]]
            visits += block[time]
    return visits, values, sums


@kernel
def _advance(sources: Ints, successors: Ints, weights: Floats, first: Floats, rows: Floats) -> None:
    """Fill `rows` with a chain's distributions at consecutive times."""
    rows[1:] = 0.0
    for state in range(len(first)):
        rows[0, state] = first[state] if first[state] > _NEGLIGIBLE**2 else 0.0
    for time in range(1, len(rows)):
        for edge in range(len(weights)):
            rows[time, successors[edge]] += weights[edge] * rows[time - 1, sources[edge]]


def _by_squaring(
    sources: Ints, successors: Ints, weights: Floats, starts: Floats, gains: Floats, horizon: int
) -> tuple[Floats, Floats, Floats]:
    """Do as `_step_by_step` does, in a time that grows with the horizon's logarithm.

    One more state adds up the gains. The corner of [[M, C], [0, M]] ** T is the sum of all
    M ** (T - 1 - t) @ C @ M ** t (Van Loan, 1978).
    """
    states = len(starts)
    moves, corner = np.zeros((2, states + 1, states + 1))
    moves[sources, successors], moves[:, states] = weights, [*gains, 1.0]
    corner[states, :states] = starts
    power = np.linalg.matrix_power(np.block([[moves, corner], [0 * moves, moves]]), horizon)
    sums = power[: states + 1, states + 1 :]
    return sums[states, :states], power[:states, states], sums[successors, sources]
