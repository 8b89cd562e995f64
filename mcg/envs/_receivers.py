"""MEME's receivers for every copy of a vector game, in one compiled call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcg._portable import Floats, Ints, kernel, total
from mcg.agents import CompiledPolicy, compiled_policy, policy_in
from mcg.coupling import (
    CERTAIN,
    FAILED,
    MISLED,
    READY,
    SOFT,
    WAITING,
    FactoredSource,
    Forest,
    branching_of,
    guess_in_tree,
    make_forest,
    observe_in_tree,
    source_of,
    start_tree,
)
from mcg.envs._coding import Rules
from mcg.meme import Table

Bools = NDArray[np.bool_]
Predict = Callable[[Sequence[Sequence[int]]], list[tuple[Ints, Floats]]]
"""Gives the tokens that may follow each of some prefixes, and their probabilities."""

# The columns of a receiver's progress.
_STATUS = 0  # What its last call came to.
_READ = 1  # How many steps it has read.
_HAS_POLICY = 2  # Whether it holds the next step's policy.
_NEW = -1  # The status of one whose episode has just begun.

_MAX_LIKELIHOODS = 2**22  # Of a table by state, next state and action.


class Receivers:
    """Each reads its game's record until its guess is certain, and asks the policy no further.

    Under a language model all of them read on whenever one must guess, so that they share each
    pass over the weights.
    """

    def __init__(
        self,
        rules: Rules,
        policy: CompiledPolicy,
        likelihoods: Floats,
        forest: Forest,
        predict: Predict | None,
    ) -> None:
        self._policy, self._forest, self._predict = policy, forest, predict
        self._noise, self._likelihoods = rules.channel.noise, likelihoods
        count = len(forest.paths)
        self._progress = np.full((count, _HAS_POLICY + 1), _NEW)
        self._channels = np.zeros((count, int(rules.env.action_space.n)))  # type: ignore[attr-defined]

    @classmethod
    def of(cls, rules: Rules, count: int, predict: Predict | None) -> "Receivers | None":
        """Return them for ARIMEC over a factored prior or a model, if a kernel can follow play."""
        config, source = rules.config, source_of(rules.prior, "prior")
        components = source.components if isinstance(source, FactoredSource) else None
        if not rules.agent or config.name != "arimec" or not (components or predict):
            return None
        policy = compiled_policy(rules.agent, rules.env.observation_space)
        if policy is None or (likelihoods := _likelihoods(rules, policy)) is None:
            return None
        forest = make_forest(
            count, len(rules.messages), branching_of(rules.prior, "prior"), components
        )
        return None if forest is None else cls(rules, policy, likelihoods, forest, predict)

    def restart(self, games: Ints) -> None:
        """Begin new episodes."""
        self._progress[games, _STATUS] = _NEW

    def read(
        self, states: NDArray[Any], actions: Ints, steps: Ints, ended: Bools, messages: Ints
    ) -> tuple[Ints, Bools]:
        """Read the records, and guess for the games that have ended.

        Args:
            states: Shape (games, room, ...).
            actions: Shape (games, room).
            steps: How many each game has taken.
            ended: Which must guess.
            messages: Shape (games, 0) or, if a wrong guess need not be worked out, the true ones.

        Returns:
            Guesses of shape (games, length), of which those of ended games count until the next
            call, and which of these games could not be read here.
        """
        forest, status = self._forest, self._progress[:, _STATUS]
        states = states.reshape(*actions.shape, -1)
        receivers = forest, self._progress, self._channels
        game = self._policy, self._noise, self._likelihoods
        while _read(*receivers, *game, states, actions, steps, ended, messages):
            assert self._predict
            waiting = (status == WAITING).nonzero()[0].tolist()
            rows = self._predict(list(map(forest.wanted_prefix, waiting)))
            for tree, row in zip(waiting, rows, strict=True):
                forest.supply(tree, *row)
        return forest.paths, ended & (status == FAILED)


def _likelihoods(rules: Rules, policy: CompiledPolicy) -> Floats | None:
    """Tabulate what `Channel.likelihoods` gives, in shape (states, next states, actions).

    It is empty if the receiver sees actions, and None if the dynamics are no small table.
    """
    table, (states, actions) = rules.channel.dynamics, policy.table.shape
    if table is None:
        return np.zeros((0, 0, 0))
    if not isinstance(table, Table) or not 0 < states**2 * actions <= _MAX_LIKELIHOODS:
        return None
    likelihoods, first = np.zeros((states, states, actions)), policy.first_state
    for state, following in set(table.entries[["state", "next_state"]].tolist()):
        seen = rules.channel.likelihoods(actions, state, following, None)
        likelihoods[state - first, following - first] = seen
    return likelihoods


@kernel
def _read(
    forest: Forest,
    progress: Ints,
    channels: Floats,
    policy: CompiledPolicy,
    noise: float,
    likelihoods: Floats,
    states: NDArray[Any],
    actions: Ints,
    steps: Ints,
    ended: Bools,
    messages: Ints,
) -> bool:
    """Let each receiver go as far as it can, and say whether an ended game waits for the prior."""
    must_wait, is_exact = False, noise == 0.0 and not len(likelihoods)
    weights = np.empty(0 if is_exact else channels.shape[1])
    for game in range(len(ended)):
        own, channel, message = progress[game], channels[game], messages[game]
        if own[_STATUS] == _NEW:
            start_tree(forest, game)
            own[_STATUS], own[_READ], own[_HAS_POLICY] = READY, 0, False
        status = READY if own[_STATUS] == WAITING else own[_STATUS]
        while status == READY and own[_READ] < steps[game]:
            if not own[_HAS_POLICY]:
                policy_in(policy, states[game, own[_READ]], channel)
                for _ in range(2):  # As a single receiver and then its decoder do.
                    whole = total(channel)
                    for index in range(len(channel)):
                        channel[index] /= whole
            action, floor = actions[game, own[_READ]], 0.0
            if np.isnan(channel[0]) or not 0 <= action < len(channel):
                status = FAILED  # A single receiver knows what to make of it.
                break
            if len(likelihoods):
                state = np.int64(states[game, own[_READ], 0]) - policy.first_state
                following = np.int64(states[game, own[_READ] + 1, 0]) - policy.first_state
                if not (
                    0 <= following < len(likelihoods) and likelihoods[state, following, action]
                ):
                    status = FAILED
                    break
                evidence = 0.0
                for index in range(len(weights)):
                    weights[index] = likelihoods[state, following, index]
                    evidence += weights[index] * channel[index]
            else:
                floor = noise / len(channel)
                for index in range(len(weights)):
                    weights[index] = 1.0 - noise if index == action else 0.0
                evidence = floor + channel[action]
            if evidence > 0.0:  # Another sender may do what the policy never would.
                symbol = action if is_exact else SOFT
                status = observe_in_tree(forest, game, channel, symbol, floor, weights, message)
            own[_HAS_POLICY] = status == WAITING
            own[_READ] += status != WAITING
        if ended[game]:
            if status == READY or status == CERTAIN:  # noqa: SIM109
                status = guess_in_tree(forest, game, message)
            elif status == MISLED:
                forest.paths[game, 0] = -1
            must_wait |= status == WAITING
        own[_STATUS] = status
    return must_wait
