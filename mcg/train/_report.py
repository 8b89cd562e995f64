"""What a run achieved, as numbers and in words, and what to try if that is too little."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from mcg._portable import Floats
from mcg.train._evaluation import Budget, Evaluation
from mcg.train._goal import Goal
from mcg.train._run import Result, Run
from mcg.train._settings import Settings

_EPISODES = 100
_MAX_EPISODES = 2000  # If they are short.
_STEPS = (5000, 100_000)  # The report may take a quarter of training's steps, within these.
_FEW_BITS = 0.01  # A step. A sentence then takes thousands of steps.
_TAIL = 0.025  # On each side of an interval.
_ROUNDING = 1e-9  # The most by which an exact return may be off, as a share of its size.


def report_on(run: Run, result: Result) -> "Report":
    """Follow the agent through the game's table, or play episodes that nothing was chosen by."""
    goal, table = run.goal, run.table
    if table:
        exact = table.evaluate(table.policy_of(result.agent))
        radius = 1.96 * exact.error + _ROUNDING * (abs(exact.mean) + exact.std)
        interval = exact.mean - radius, exact.mean + radius
        is_met = goal.value is None or exact.meets(goal.value)
        best = None
        if not is_met and result.best_possible is not None:
            best = result.best_possible, table.optimum()
        figures = None, exact.mean, interval, is_met, exact.bits, exact.bits_a_step
        return Report(goal, run.settings, *figures, best)
    fewest, most = _STEPS
    steps = most if result.steps is None else result.steps // 4
    budget = Budget(_EPISODES, min(max(steps, fewest), most), min(steps, most) // 5, _MAX_EPISODES)
    episodes = run.play(result.agent, run.first_seed("report"))
    played = Evaluation(episodes).spend(budget)
    interval = mean_interval(played.returns(), goal.random_return)
    is_met = goal.value is None or played.mean >= goal.value
    bits = played.bits / played.games, played.bits_a_step
    return Report(goal, run.settings, played.games, played.mean, interval, is_met, *bits)


def mean_interval(returns: Floats, failure: float) -> tuple[float, float]:
    """Return a 95% interval for the mean, which allows for failures too rare to have been seen.

    It is the wider of Student's and Gaffke's (2005), with `failure` as the worst return, unless one
    was worse. For wins and losses, Gaffke's is the exact binomial interval.
    """
    mean, count = float(returns.mean()), len(returns)
    radius = float(stdtrit(count - 1, 1 - _TAIL) * returns.std(ddof=1)) / math.sqrt(count)
    low = _gaffke(returns, min(returns.min(), failure), _TAIL)
    high = _gaffke(returns, returns.max(), 1 - _TAIL)
    return min(mean - radius, low), max(mean + radius, high)


def _gaffke(returns: Floats, end: float, level: float) -> float:
    """Return a quantile of the mean under uniform Dirichlet weights, by a fitted beta law."""
    values = np.append(returns, end)
    least, span = values.min(), np.ptp(values)
    if not span:
        return float(least)
    shares = (values - least) / span
    mean = shares.mean()
    weight = mean * (1 - mean) / shares.var() * (len(shares) + 1) - 1
    return float(least + span * betaincinv(mean * weight, (1 - mean) * weight, level))


def figure(value: float) -> str:
    """Write a number with four significant digits, or with all of its whole ones."""
    return f"{value:.0f}" if abs(value) >= 9999.5 else f"{value:.4g}"


@dataclass(frozen=True)
class Report:
    """What a finished agent gets, beside its goal.

    Attributes:
        games: The fresh episodes behind the figures, or None if a table gave them.
        interval: The return's, at 95%.
        best: If planning missed the goal: the best return that it found, and that of the optimal
            policy, which sees the clock.
    """

    goal: Goal
    settings: Settings
    games: int | None
    mean: float
    interval: tuple[float, float]
    is_met: bool
    bits_a_game: float
    bits_a_step: float
    best: tuple[float, float] | None = None

    def figures(self) -> dict[str, Any]:
        """Return what `agent.json` holds."""
        return {
            "games": self.games,
            "return": self.mean,
            "return_ci": list(self.interval),
            "goal": self.goal.value,
            "met": self.is_met,
            "random_return": self.goal.random_return,
            "bits_a_step": self.bits_a_step,
            "bits_a_game": self.bits_a_game,
        }

    def in_words(self) -> str:
        """Put the figures into a few sentences."""
        goal, settings = self.goal, self.settings
        low, high = map(figure, self.interval)
        source = f"Over {self.games} sampled episodes" if self.games else "By the transition table"
        interval = f" (95% interval {low} to {high})" if self.games or low != high else " exactly"
        aim = "The game has no goal" if goal.value is None else f"The goal is {goal.value:g}"
        noise = f", under actuator noise of {settings.noise:g}" if settings.noise else ""
        seen = "next state" if settings.states_only else "executed action"
        channel = f" The bits are the information in the {seen}."
        return (
            f"{source}{noise}: return {figure(self.mean)}{interval}, {figure(self.bits_a_step)} "
            f"bits a step, {figure(self.bits_a_game)} bits an episode. {aim}, and random play "
            f"scores {figure(goal.random_return)}.{channel * bool(noise or settings.states_only)}"
        )

    def warnings(self) -> list[str]:
        """Return a few sentences for each way in which the agent has failed."""
        goal, found = self.goal, []
        if not self.is_met:
            found.append(
                f"The agent missed its goal: its return is {self._short_return()}, not "
                f"{goal.value:.12g}. {self._advice()}"
            )
        elif goal.value is None and self.interval[0] <= goal.random_return:
            found.append(f"The agent is not clearly better than random play. {self._advice()}")
        if self.bits_a_step < _FEW_BITS:
            remedy = "a lower --min-return" if self.settings.is_tuned else "a higher temperature"
            found.append(f"The agent carries almost no bits. Try {remedy}.")
        return found

    def _short_return(self) -> str:
        """Write a return that misses the goal with the digits that it takes to show that."""
        assert self.goal.value is not None
        texts = [figure(self.mean), *(f"{self.mean:.{digits}g}" for digits in range(5, 18))]
        return next((text for text in texts if float(text) < self.goal.value), texts[0])

    def _advice(self) -> str:
        settings = self.settings
        if not settings.is_tuned:
            return "Try --min-return with no --algo or temperature, which tunes the temperature."
        if self.best:
            found, optimum = map(figure, self.best)
            if found == optimum:
                return f"The optimal policy scores {optimum}, so try a --min-return below that."
            return (
                f"The optimal policy scores {optimum}, but it sees the clock. The best that was "
                f"found without it has {found}, so try a --min-return below that."
            )
        if settings.algo == "value-iteration":
            return "No policy does much better in this game."
        if settings.steps is not None:
            return "Try more --steps, or leave them out to train until there is no more gain."
        return (
            "Try another --seed, a longer run with --steps, a longer horizon with "
            "--set gamma=0.999, or a lower --min-return."
        )
