"""The channel: what a receiver sees of an action.

After each step the receiver has a likelihood for each action, and both sides update on that by
Bayes' rule. It may see the action itself, an action that noise may have replaced, or only the next
state, whose likelihoods the game's dynamics give.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, total
from mcg._utils.errors import McgError
from mcg._utils.plugins import load_object, takes
from mcg.agents import Agent, StepPolicy
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION
from mcg.coupling import (
    CouplerConfig,
    CouplerLike,
    Seen,
    as_distribution,
    checked_noise,
    evidence,
)

Dynamics = Callable[[Any, Any], ArrayLike]
"""Maps an observation and the next one to each action's likelihood, of shape (actions,)."""

_POLICY = "the agent's policy"  # What an error calls it.
_ENTRY = np.dtype(
    [("state", "<i8"), ("action", "<i8"), ("next_state", "<i8"), ("probability", "<f8")]
)
_MAX_ACTIONS = 2**16  # Of a table, which may come from a stranger's file.


def channels(policy: StepPolicy) -> list[Floats]:
    """Return the policy as one checked distribution for each dimension of the action."""
    masses = policy.probabilities
    if masses.ndim != 2:
        return [as_distribution(masses, _POLICY)]
    return [as_distribution(row, _POLICY) for row in masses]


@dataclass(frozen=True)
class Channel:
    """What both sides know of the way from the sender's action to the receiver.

    Attributes:
        noise: The chance that the executed action is a uniform one.
        dynamics: If the receiver sees states only, what those say of the executed action.
    """

    noise: float = 0.0
    dynamics: Dynamics | None = None

    @classmethod
    def of(
        cls,
        agent: Agent,
        env: gym.Env,
        noise: float | None = None,
        states_only: bool | None = None,
        dynamics: Dynamics | str | None = None,
    ) -> "Channel":
        """Choose the channel in a base environment. None stands for what the agent remembers."""
        noise = checked_noise(agent.channel.get("noise", 0.0) if noise is None else noise)
        agent.check_noise(noise)
        if states_only is None:
            states_only = dynamics is not None or agent.channel.get("states_only", False)
        if not states_only:
            if dynamics is not None:
                raise McgError("dynamics have no effect on a receiver that sees the actions")
            return cls(noise)
        played = agent.wrap(env)
        if not isinstance(played.action_space, gym.spaces.Discrete):
            raise McgError(f"states only need discrete actions, not {played.action_space}")
        return cls(noise, Table.of(played) if dynamics is None else load_dynamics(dynamics))

    @property
    def states_only(self) -> bool:
        """Whether the receiver sees no actions."""
        return self.dynamics is not None

    @property
    def is_exact(self) -> bool:
        """Whether the receiver sees the very action that the sender chose."""
        return not self.noise and self.dynamics is None

    def coupler(self, coupler: CouplerLike, seed: int = 0) -> CouplerConfig:
        """Set a coupler up for this channel, or refuse one that cannot do it."""
        if self.states_only:
            return CouplerConfig(coupler, seed, soft=True)
        return CouplerConfig(coupler, seed, self.noise)

    def show(
        self, policy: StepPolicy, observation: Any, action: Any, next_observation: Any
    ) -> list[tuple[Floats, Seen]]:
        """Return each dimension's distribution, and what the receiver sees of its symbol.

        With states only, `action` is None unless the dynamics are to be checked against it.
        """
        if self.dynamics is None:
            if action is None:
                raise McgError("the receiver sees actions, so each step needs the executed one")
            masses, symbols = policy.probabilities, policy.to_symbols(action)
            if masses.ndim == 1:
                return [(as_distribution(masses, _POLICY), symbols[0])]
            return list(zip(channels(policy), symbols, strict=True))
        [masses] = channels(policy)
        symbol = None if action is None else policy.to_symbols(action)[0]
        return [(masses, self.likelihoods(len(masses), observation, next_observation, symbol))]

    def likelihoods(
        self, actions: int, observation: Any, next_observation: Any, executed: int | None
    ) -> Floats:
        """Return what the states say of each choice, of shape (actions,). Do not change it.

        The dynamics are checked against the `executed` symbol, if that is known.
        """
        assert self.dynamics is not None
        if next_observation is None:
            raise McgError("with states only, each step needs next_observation=")
        observation, next_observation = unmasked(observation), unmasked(next_observation)
        given = self.dynamics(observation, next_observation)
        likelihoods = given if isinstance(self.dynamics, Table) else _rounded(given)
        assert isinstance(likelihoods, np.ndarray)
        if likelihoods.shape != (actions,):
            raise McgError(f"the dynamics must give shape {(actions,)}, not {likelihoods.shape}")
        if executed is not None and not likelihoods.item(executed):
            raise McgError(
                f"the dynamics disagree with the game: they say that action number {executed} "
                f"cannot lead from {observation!s:.80} to {next_observation!s:.80}"
            )
        if self.noise:
            floor = self.noise / actions * total(likelihoods)
            likelihoods = (1.0 - self.noise) * likelihoods + floor
        return likelihoods

    def allows(self, masses: Floats, seen: Seen) -> bool:
        """Say whether a policy can have led to what was seen."""
        return evidence(masses, seen, self.noise) > 0.0

    def check(self, steps: list[tuple[Floats, Seen]], action: Any) -> None:
        """Refuse a step that `show` gave, if the policy cannot have led to it."""
        for masses, seen in steps:
            if evidence(masses, seen, self.noise):
                continue
            if self.states_only:
                raise McgError(
                    "the next state is impossible: under the dynamics, no action that the agent "
                    "takes there leads to it"
                )
            raise McgError(f"the action {action} is impossible: the agent never takes it there")


class Table:
    """A game's transition probabilities, as dynamics.

    Attributes:
        entries: As in `Trajectory.transitions`.
    """

    def __init__(self, entries: np.ndarray) -> None:
        if entries.dtype != _ENTRY or entries.ndim != 1 or not len(entries):
            raise McgError("the transitions are not a table")
        actions, chances = entries["action"], entries["probability"]
        if not ((actions >= 0) & (actions < _MAX_ACTIONS) & (chances >= 0) & (chances < 2)).all():
            raise McgError("the table of transitions has an invalid action or probability")
        self.entries = entries
        self._actions = int(actions.max()) + 1
        self._causes: dict[tuple[int, int], list[tuple[int, float]]] = {}
        self._known: dict[tuple[int, int], Floats] = {}  # The likelihoods of steps that were met.
        for state, action, next_state, chance in entries.tolist():
            self._causes.setdefault((state, next_state), []).append((action, chance))

    @classmethod
    def of(cls, env: gym.Env) -> "Table":
        """Read the table `P` that Gymnasium's toy-text games have."""
        table, space = getattr(env.unwrapped, "P", None), env.observation_space
        states, actions = unmasked(getattr(space, "spaces", space)), env.action_space
        spaces = env.unwrapped.observation_space, env.unwrapped.action_space
        is_discrete = isinstance(states, gym.spaces.Discrete)
        if not isinstance(table, Mapping | list) or not is_discrete or (states, actions) != spaces:
            raise McgError(
                "with states only, the receiver needs the game's dynamics, and this game has no "
                "table of them; pass --dynamics FILE.py:NAME, or dynamics= in Python"
            )
        assert isinstance(actions, gym.spaces.Discrete)
        try:
            entries = [
                (state, action - actions.start, next_state, chance)
                for state, row in _items(table)
                for action, outcomes in _items(row)
                for chance, next_state, *_ in outcomes
            ]
            return cls(np.array(entries, _ENTRY))
        except (TypeError, ValueError) as error:
            raise McgError(
                "the game's P[state][action] must list (probability, next_state, ...), as in "
                "Gymnasium's toy-text games; or pass --dynamics FILE.py:NAME, or dynamics= in "
                "Python"
            ) from error

    def __call__(self, observation: Any, next_observation: Any) -> Floats:
        """Return the chance of the next state under each action, of shape (actions,)."""
        step = int(observation), int(next_observation)
        if (likelihoods := self._known.get(step)) is None:
            likelihoods = np.zeros(self._actions)
            for action, chance in self._causes.get(step, ()):
                likelihoods[action] += chance
            self._known[step] = likelihoods
        return likelihoods


def load_dynamics(dynamics: Dynamics | str) -> Dynamics:
    """Return a user's function, which may be given as `FILE.py:NAME` or `module:NAME`."""
    function = load_object(dynamics, "dynamics") if isinstance(dynamics, str) else dynamics
    if not callable(function):
        raise McgError(f"the dynamics must be a function, not {type(function).__name__}")
    if not takes(function, 2):
        raise McgError("the dynamics must take an observation and the next one")
    return function


def unmasked(observation: Any) -> Any:
    """Return the game's own observation, if an action mask has been put beside it."""
    has_mask = isinstance(observation, dict) and observation.keys() == {OBSERVATION, ACTION_MASK}
    return observation[OBSERVATION] if has_mask else observation


def _items(table: Any) -> Any:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _rounded(given: ArrayLike) -> Floats:
    """Round a user's likelihoods to float32, which hides most differences between machines."""
    try:
        likelihoods = np.array(given, np.float64)
        largest = likelihoods.max()
    except (TypeError, ValueError) as error:
        raise McgError(f"the dynamics must give a list of numbers, not {given!r:.40}") from error
    if not (likelihoods.min() >= 0.0 and largest < np.inf):
        raise McgError(f"the dynamics must give finite numbers from zero up, not {likelihoods}")
    return (likelihoods / (largest or 1.0)).astype(np.float32).astype(np.float64)
