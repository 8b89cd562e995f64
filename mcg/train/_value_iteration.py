"""Exact soft value iteration, for games that publish their transition table.

For a given temperature this finds the optimal policy. For a given return it searches over
temperatures, and evaluates each policy exactly. The objective is then `SoftPPO`'s: entropy counts
from the uniform policy's downwards, so that a longer episode cannot collect more of it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import MLP
from mcg.agents.spaces import layout_of
from mcg.envs import GameSpec
from mcg.train._curves import Rows, add_point
from mcg.train._evaluation import hottest
from mcg.train._goal import Goal, margin
from mcg.train._run import Result, Run, assemble_agent
from mcg.train._settings import Settings, defaults_for
from mcg.train._table import Expectations, Table, has_true_table

# Values or returns that differ by less than this count as equal.
_TOLERANCE = 1e-10
_LOG_TEMPERATURES = (-6, 3)  # The range of a search, in decades of the largest reward.
_FINER = 1024  # A search cuts the gap between two scanned temperatures into so many.


_POINTS_A_DECADE = 6  # Of the temperature, on an exact curve.


class Solution(NamedTuple):
    """The optimal policy at a temperature. Its logits have shape (states, actions)."""

    temperature: float
    logits: Floats
    exact: Expectations


def plan(run: Run) -> Result:
    """Train by value iteration. A step of its curves is one temperature that was tried."""
    settings, table, best = run.settings, Table(run.env), None
    if settings.temperature is None:
        found, tried = search(table, settings, run.goal)
        best = max(solution.exact.mean for solution in tried)
    else:
        found, tried = solve(table, settings, settings.temperature), []
    curves: Rows = []
    for step, (temperature, _, exact) in enumerate([*tried, found], 1):
        add_point(curves, run.logger, step, exact.mean, exact.bits / exact.steps, temperature)
    layer = found.logits.T * settings.sharpen, np.zeros(table.shape[1])
    network = MLP(layout_of(run.env.observation_space), [layer])
    agent = assemble_agent(run.name, network, run.env, settings)
    return Result(agent, curves, steps=None, best_possible=best)


def solve(table: Table, settings: Settings, temperature: float) -> Solution:
    """Maximise discounted reward plus `temperature` times entropy. `steps` limits the sweeps."""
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

    return _refined(table, settings, tried, is_enough), tried


def _refined(
    table: Table,
    settings: Settings,
    tried: list[Solution],
    is_enough: Callable[[Expectations], bool],
) -> Solution:
    """Refine a `scan`, of which some solution must be enough, and add to it what is tried."""
    place = max(place for place, solution in enumerate(tried) if is_enough(solution.exact))
    if place + 1 == len(tried):
        return tried[place]
    between = np.geomspace(tried[place].temperature, tried[place + 1].temperature, _FINER + 1)

    def passes(temperature: float) -> bool:
        tried.append(solve(table, settings, temperature))
        return is_enough(tried[-1].exact)

    found = between[hottest(between[1:-1].tolist(), passes) + 1]
    return next(solution for solution in tried if solution.temperature == found)


def _policy(logits: Floats, settings: Settings) -> Floats:
    """Return the probabilities that an agent with these logits plays."""
    masses = np.exp(
        logits * settings.sharpen - logits.max(axis=1, keepdims=True) * settings.sharpen
    )
    masses[
        (masses < settings.min_probability * masses.sum(axis=1, keepdims=True)) & (masses < 1)
    ] = 0
    return masses / masses.sum(axis=1, keepdims=True)


def exact_curve(
    game: GameSpec, goals: Sequence[float]
) -> tuple[list[dict[str, float]], dict[float, float]]:
    """Return the optimal policies' figures by temperature, and their bits a step at each goal.

    Both are empty if the game has no transition table. A goal that is out of reach is left out.
    """
    with game.make_env() as env:
        if not has_true_table(env):
            return [], {}
        own = game.train | game.train.get("value-iteration", {})
        sweeps = defaults_for(env.action_space)["value-iteration"]["steps"]
        settings = Settings("value-iteration", sweeps, gamma=own.get("gamma", Settings.gamma))
        table = Table(env)
        solutions = list(scan(table, settings, _POINTS_A_DECADE))
        at_goals = {}
        for goal in goals:

            def is_enough(exact: Expectations, goal: float = goal) -> bool:
                return exact.mean >= goal - 1e-9

            if any(is_enough(solution.exact) for solution in solutions):
                exact = _refined(table, settings, list(solutions), is_enough).exact
                at_goals[goal] = exact.bits / exact.steps
    curve = [
        {"temperature": temperature, "return": exact.mean, "bits_a_step": exact.bits / exact.steps}
        for temperature, _, exact in solutions
    ]
    return curve, at_goals
