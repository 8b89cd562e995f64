"""Exact planning, for games that publish their transition table.

An agent does not see the clock, so it has one policy for all times. Soft policy iteration finds it:
each action's value is averaged over the times at which its state is visited, which gives the exact
gradient of the return within the time limit, and the policy moves towards its best response.

A receiver that sees the chosen actions gets `SoftPPO`'s objective: each step is charged the uniform
policy's entropy, so that drawing an episode out gains nothing. For any other, the objective is the
capacity, which is the most information a step.

The policy for a given return comes from a search for the Lagrange multiplier, which is the
inverse of the temperature. The two policies that bracket the goal are then mixed to meet it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mcg._portable import LOGIT_STEPS, Floats
from mcg.agents import MLP, Categorical, DiscreteActions
from mcg.agents.spaces import layout_of
from mcg.train._curves import Rows, add_point
from mcg.train._evaluation import hottest
from mcg.train._goal import Goal
from mcg.train._information import best_response, information
from mcg.train._run import Result, Run, assemble_agent
from mcg.train._settings import Settings
from mcg.train._table import Expectations, Flow, Table

_TEMPERATURES = 10.0 ** np.arange(3, -7, -1)  # Those of a search, in units of the largest reward.
_HOTTEST = 1e5  # At this one, rewards only break ties.
_HALVINGS = 6  # Of the decade that holds the goal.
_MIXTURES = 2**16  # The shares in which two policies can be mixed.
_DITHERS = 4
_TOLERANCE = 1e-7  # Nats a step. A smaller gain ends the policy iteration.
_RETURN_TOLERANCE = 1e-6  # Or a smaller one in the return, as a share of the largest reward.
_UNVISITED = 1e-12  # Visits an episode.
_LEAST_SHARE = 1e-4  # Of a step towards the best response.
_MASKED = -1e30  # An agent's logit for a masked action.
_CURVE_POINTS = 24
_MOST_ITERATIONS = 300  # At one temperature, unless `steps` says otherwise. It usually takes ten.


class Solution(NamedTuple):
    """A policy, as logits of shape (states, actions), with what an agent that has them gets."""

    temperature: float
    logits: Floats
    exact: Expectations


class _Iterate(NamedTuple):
    """A policy on its way. `score` is its objective, in nats."""

    logits: Floats
    score: float
    flow: Flow


def plan(run: Run) -> Result:
    """Train by planning. A step of its curves is one temperature that was tried."""
    settings, table = run.settings, run.table
    assert table is not None
    planner, best = Planner(table, settings), None
    if settings.temperature is None:
        found, best = planner.for_goal(run.goal), planner.best.exact.mean
    else:
        found = planner.at_temperature(settings.temperature)
    curves: Rows = []
    for step, (temperature, _, exact) in enumerate([*planner.tried, found], 1):
        add_point(curves, run.logger, step, exact.mean, exact.bits_a_step, temperature)
    layer = planner.weights(found.logits).T, np.zeros(table.shape[1])
    network = MLP(layout_of(run.env.observation_space), [layer])
    if not table.allowed.all():  # A softmax gives no finite logit a probability of exactly 0.
        settings = replace(settings, min_probability=max(settings.min_probability, 1e-300))
    agent = assemble_agent(run.name, network, run.env, settings)
    return Result(agent, curves, steps=None, best_possible=best)


def exact_curve(
    table: Table, goals: Sequence[float]
) -> tuple[list[dict[str, float]], dict[float, float]]:
    """Return points on the curve of the most bits a step by return, and those bits at each goal.

    A goal that is out of reach is left out.
    """
    planner = Planner(table, Settings("value-iteration", gamma=1.0), is_played=False)
    best = planner.best.exact.mean
    reached = [goal for goal in goals if planner.best.exact.meets(goal)]
    lowest = min([*goals, best])
    lowest -= 0.3 * ((best - lowest) or abs(best) or 1.0)
    # The curve bends most near the best return.
    returns = best - (best - lowest) * np.linspace(1 / _CURVE_POINTS, 1, _CURVE_POINTS) ** 2
    found = {goal: planner.for_return(goal) for goal in sorted({*returns.tolist(), *reached})}
    curve = [
        {"temperature": temperature, "return": exact.mean, "bits_a_step": exact.bits_a_step}
        for temperature, _, exact in reversed(found.values())
    ]
    return curve, {goal: found[goal].exact.bits_a_step for goal in reached}


class Planner:
    """Finds a table's policies. `gamma` and the shaping of rewards bear only on what it seeks.

    Attributes:
        is_played: Whether to judge a policy as an agent plays it, with its logits rounded.
        tried: The solutions of the last search.
    """

    def __init__(self, table: Table, settings: Settings, is_played: bool = True) -> None:
        self._table, self._settings, self.is_played = table, settings, is_played
        self._rewards = settings.shaped(table.rewards, table.ended)
        self._scale = float(np.abs(self._rewards).max()) or 1.0
        self._uniform = best_response(np.where(table.allowed, 0, -np.inf), None, self._rewards)
        self._most_nats = np.log(table.allowed.sum(axis=1))
        self.tried: list[Solution] = []

    def at_temperature(self, temperature: float) -> Solution:
        """Maximise the return plus `temperature` times all the nats of an episode."""
        return self._solve(temperature, self._uniform, cost=0.0)

    @cached_property
    def best(self) -> Solution:
        """The policy with the best return that cooling finds."""
        logits, found = self._uniform, []
        for temperature in self._scale * _TEMPERATURES:
            found.append(self._solve(temperature, logits, self._most_nats))
            logits = found[-1].logits
        return max(found, key=lambda solution: solution.exact.mean)

    def for_goal(self, goal: Goal) -> Solution:
        """Meet a goal with the most bits a step, or else stay near the best return."""
        best = self.best.exact
        if goal.value is not None and best.meets(goal.value):
            return self.for_return(goal.value)
        return self.for_return(goal.near(best.least, best.std))

    def for_return(self, least: float) -> Solution:
        """Return the policy with the most bits at a return that `best` reaches."""
        self.tried = []
        cost = self._most_nats if self._table.likelihoods is None else None

        def solve(temperature: float, start: Floats) -> Solution:
            self.tried.append(self._solve(temperature, start, cost, least))
            return self.tried[-1]

        hot = solve(self._scale * _HOTTEST, self._uniform)
        if hot.exact.meets(least):
            return hot
        for temperature in self._scale * _TEMPERATURES:
            cold = solve(temperature, hot.logits)
            if cold.exact.meets(least):
                break
            hot = cold
        else:
            return self._mixed(self.best, hot, least)
        for _ in range(_HALVINGS):
            middle = solve(math.sqrt(hot.temperature * cold.temperature), cold.logits)
            cold, hot = (middle, hot) if middle.exact.meets(least) else (cold, middle)
        return self._mixed(cold, hot, least)

    def weights(self, logits: Floats) -> Floats:
        """Return logits as an agent's network holds them."""
        weights = np.maximum(logits * self._settings.sharpen, _MASKED)
        return weights.astype(np.float32).astype(float)

    def _solution(self, temperature: float, logits: Floats) -> Solution:
        if not self.is_played:
            return Solution(float(temperature), logits, self._table.evaluate(np.exp(logits)))
        actions = DiscreteActions.counting(self._table.shape[1])
        played = Categorical(actions, min_probability=self._settings.min_probability)
        policy = np.array([played.at(row).probabilities for row in self.weights(logits)])
        return Solution(float(temperature), logits, self._table.evaluate(policy))

    def _mixed(self, cold: Solution, hot: Solution, least: float) -> Solution:
        """Mix two policies by their visits, in which the return is linear and the bits concave."""
        nothing = np.zeros(self._table.shape[0])
        cold_mass, hot_mass = (
            it.logits + np.log(self._table.follow(np.exp(it.logits), nothing).visits)[:, None]
            for it in (cold, hot)
        )
        passed = [cold]

        def passes(offsets: Floats, place: int) -> bool:
            share = (place + 1) / (_MIXTURES + 1)
            masses = np.logaddexp(cold_mass + math.log1p(-share), hot_mass + math.log(share))
            mixed = self._solution(cold.temperature, best_response(masses + offsets, None, masses))
            passed.extend([mixed] * mixed.exact.meets(least))
            return passed[-1] is mixed

        # An agent rounds its logits. Offsets keep states that are alike from all rounding one way.
        dithers = np.random.default_rng(0).random((_DITHERS * self.is_played, *cold_mass.shape))
        for offsets in (np.zeros(cold_mass.shape), *dithers / LOGIT_STEPS):
            hottest(range(_MIXTURES), partial(passes, offsets))
        return max(passed, key=lambda solution: solution.exact.bits_a_step)

    def _solve(
        self, temperature: float, start: Floats, cost: Any = None, least: float = 0.0
    ) -> Solution:
        """Maximise nats plus reward over `temperature`, less each state's `cost` for a step.

        With no cost, maximise (nats + (return - `least`) / `temperature`) / steps. By Dinkelbach's
        method (1967), each step then costs that ratio so far.
        """
        table, gamma = self._table, self._settings.gamma
        rewards = self._rewards / temperature

        def iterate(logits: Floats) -> _Iterate:
            policy = np.exp(logits)
            gains = table.mean_of(policy, rewards) + information(policy, table.likelihoods)
            if cost is not None:
                flow = table.follow(policy, gains - cost, gamma)
                return _Iterate(logits, flow.visits @ (gains - cost), flow)
            visits = table.follow(policy, gains, gamma).visits
            ratio = (visits @ gains - least / temperature) / visits.sum()
            return _Iterate(logits, ratio, table.follow(policy, gains - ratio, gamma))

        now, share = iterate(start), 1.0
        for _ in range(self._settings.steps or _MOST_ITERATIONS):
            values = table.by_action(rewards + now.flow.onward)
            target = best_response(values, table.likelihoods, now.logits)
            gaps = self._worth(target, values) - self._worth(now.logits, values)
            visits = now.flow.visits
            is_unvisited = visits < _UNVISITED
            enough = _TOLERANCE * visits.sum() + _RETURN_TOLERANCE * self._scale / temperature
            is_done = max(visits @ gaps, gaps.max(where=is_unvisited, initial=0)) < enough
            while share > _LEAST_SHARE:
                logits = target
                if share < 1:
                    mixed = np.logaddexp(now.logits + math.log1p(-share), target + math.log(share))
                    logits = np.where(is_unvisited[:, None], target, mixed)
                then = iterate(logits)
                if then.score >= now.score - 1e-13 * abs(now.score):
                    break
                share /= 2
            else:
                break
            now, share = then, min(1.0, 1.5 * share)
            if is_done:
                break
        return self._solution(temperature, now.logits)

    def _worth(self, logits: Floats, values: Floats) -> Floats:
        policy = np.exp(logits)
        earned = (policy * np.where(self._table.allowed, values, 0)).sum(axis=1)
        return earned + information(policy, self._table.likelihoods)
