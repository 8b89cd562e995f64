"""Exact soft value iteration, for games that publish their transition table.

For a given temperature this finds the optimal policy. For a given return it searches over
temperatures, and evaluates each policy exactly. The objective is then `SoftPPO`'s: entropy counts
from the uniform policy's downwards, so that a longer episode cannot collect more of it.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError, suggestion
from mcg.train._settings import SETTING_NAMES, Settings
from mcg.train.algorithms._table import Expectations, Table
from mcg.train.goals import Goal, margin

# Values or returns that differ by less than this count as equal.
_TOLERANCE = 1e-10
_LOG_TEMPERATURES = (-6, 3)  # The range of a search, in decades of the largest reward.
_BISECTIONS = 10  # They narrow a decade to a fifth of a percent.


class Solution(NamedTuple):
    """The optimal policy at a temperature. Its logits have shape (states, actions)."""

    temperature: float
    logits: Floats
    exact: Expectations


def solve(table: Table, settings: Settings, temperature: float) -> Solution:
    """Maximise discounted reward plus `temperature` times entropy. `steps` limits the sweeps."""
    for key in settings.algorithm_options:
        raise McgError(
            f"value-iteration has no setting {key!r}{suggestion(key, list(SETTING_NAMES))}"
        )
    rewards = np.where(table.rewards > 0, settings.gain_scale, 1) * table.rewards
    rewards = (rewards + table.ended * settings.end_reward) / temperature
    baseline = math.log(table.shape[1]) if settings.is_tuned else 0.0
    values = np.zeros(table.shape[0])
    for _ in range(settings.steps or 0):
        onward = np.where(table.ended, 0.0, settings.gamma * (values[table.successors] - baseline))
        sums: Any = np.bincount(table.pairs, table.chances * (rewards + onward))
        logits = sums.reshape(table.shape)
        values, earlier = np.logaddexp.reduce(logits, axis=1), values
        if (np.abs(values - earlier) <= _TOLERANCE * (1 + np.abs(earlier))).all():
            logits -= values[:, None]
            return Solution(temperature, logits, table.evaluate(_policy(logits, settings)))
    raise McgError(
        f"value iteration did not converge in {settings.steps} sweeps; raise steps or lower gamma"
    )


def scan(table: Table, settings: Settings, per_decade: int) -> Iterator[Solution]:
    """Yield solutions from the coldest, which is about greedy, to the hottest, about uniform."""
    scale, (low, high) = float(np.abs(table.rewards).max()) or 1.0, _LOG_TEMPERATURES
    for temperature in scale * np.logspace(low, high, (high - low) * per_decade + 1):
        yield solve(table, settings, float(temperature))


def search(table: Table, settings: Settings, goal: Goal) -> tuple[Solution, list[Solution]]:
    """Return the hottest solution that meets the goal or is near the best, and all those tried."""
    tried = list(scan(table, settings, per_decade=1))
    best = max((solution.exact for solution in tried), key=lambda exact: exact.mean)

    def is_enough(exact: Expectations) -> bool:
        if goal.value is None or best.mean < goal.value - _TOLERANCE:
            return exact.mean >= goal.near(best.mean, best.std)
        # The margin lets a sample of episodes meet the goal too, but must leave room for entropy.
        room = (best.mean - goal.value) / 2
        return exact.mean >= goal.value + min(margin(exact.std, exact.steps), room) - _TOLERANCE

    return hottest(table, settings, tried, is_enough), tried


def hottest(
    table: Table,
    settings: Settings,
    tried: list[Solution],
    is_enough: Callable[[Expectations], bool],
) -> Solution:
    """Refine a `scan`, of which some solution must be enough, and add to it what is tried."""
    place = max(place for place, solution in enumerate(tried) if is_enough(solution.exact))
    found = tried[place]
    if place + 1 < len(tried):
        too_hot = tried[place + 1].temperature
        for _ in range(_BISECTIONS):
            tried.append(solve(table, settings, math.sqrt(found.temperature * too_hot)))
            if is_enough(tried[-1].exact):
                found = tried[-1]
            else:
                too_hot = tried[-1].temperature
    return found


def _policy(logits: Floats, settings: Settings) -> Floats:
    """Return the probabilities that an agent with these logits plays."""
    masses = np.exp(
        logits * settings.sharpen - logits.max(axis=1, keepdims=True) * settings.sharpen
    )
    masses[
        (masses < settings.min_probability * masses.sum(axis=1, keepdims=True)) & (masses < 1)
    ] = 0
    return masses / masses.sum(axis=1, keepdims=True)
