"""Finding the highest temperature that keeps a share of the source's gain over random play.

The *gain* is the source's mean return minus that of random play, so the share is the usual
normalised score. It falls as the temperature rises, which allows a bisection. Each candidate plays
the same seeds as the source, to cut the variance, and stops as soon as the answer is clear. The
bisection favours a candidate that was lucky, so its choice is then confirmed on fresh seeds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from mcg._portable import Floats
from mcg.agents import NetworkAgent
from mcg.importing._evaluation import Budget, Evaluation, RandomPlay, mean_and_error
from mcg.importing._temperature_grid import GREEDY, TemperatureGrid

_BASELINE = Budget(48, 12_000)  # The play that measures the source, or random play.
_PROBE = Budget(128, 30_000)  # The most for one candidate in the bisection.
_CONFIRMATION = Budget(400, 80_000)  # The most for one candidate on fresh seeds.
# Less play than these could miss a failure that is rare and costly.
_TO_PASS = Budget(32, 16_000)  # The least with which a candidate passes in the bisection.
_TO_CONFIRM = Budget(100, 50_000)  # The least with which it is confirmed.
_PRECISION = 0.01  # The standard error of a share at which a confirmation stops.
# A share is confirmed if it is two standard errors above the wanted one. Noisy returns would never
# get there, so these two relax that.
_MARGIN = 0.02  # A mean this far above the wanted share is enough,
_SLACK = 0.05  # as long as its 95% interval reaches at most this far below.
_SEEDS_APART = 1_000_000  # Between the search's seeds and the fresh ones, so that none is shared.


@dataclass(frozen=True)
class SearchResult:
    """An agent and its source, on seeds that the search did not use.

    Attributes:
        agent: The chosen agent.
        games: Its games.
        source: The source's games, on the same seeds.
        random_return: The mean return of random play.
        shares: Each game's share of the source's mean gain, of shape (games,). None if there is
            no gain.
    """

    agent: NetworkAgent
    games: Evaluation
    source: Evaluation
    random_return: float
    shares: Floats | None


def greedy_returns(grids: list[TemperatureGrid], env: gym.Env[Any, Any], seed: int) -> list[float]:
    """Return the mean return of each way to read a model, when it plays greedily."""
    first_seed = (2 * seed + 1) * _SEEDS_APART
    evaluations = [Evaluation(grid.at(GREEDY), env, first_seed) for grid in grids]
    return [evaluation.all_within(_BASELINE).mean() for evaluation in evaluations]


def search(
    grid: TemperatureGrid,
    is_deterministic: bool,
    env: gym.Env[Any, Any],
    outputs: Floats,
    keep: float,
    seed: int,
    report: Callable[[NetworkAgent, float], object],
) -> SearchResult:
    """Bisect the grid, and then step down it until fresh seeds agree.

    The source is the model at its best: greedy, or else sampling if that scores higher.
    """
    first_seed = (2 * seed + 1) * _SEEDS_APART
    source = Evaluation(grid.at(GREEDY), env, first_seed)
    lowest_temperature = GREEDY
    source.all_within(_BASELINE)
    if not is_deterministic:
        sampling = source.of(grid.at(1.0))
        differences = sampling.returns(len(source.episodes)) - source.returns()
        advantage, error = mean_and_error(differences)
        if advantage > error:
            source, lowest_temperature = sampling, 1.0
    random_play = source.of(RandomPlay(grid.base, env, seed))
    random, random_error = mean_and_error(random_play.all_within(_BASELINE))
    fresh = Evaluation(source.agent, env, first_seed + _SEEDS_APART)
    candidates = grid.candidates(outputs, lowest_temperature)

    for returns in source.growing(_PROBE):
        gain, error = mean_and_error(returns - random)
        error = math.hypot(error, random_error)
        if abs(gain) > 4 * error:
            break
    if gain <= 2 * error:  # There is no gain to keep, so there is nothing to search for.
        agent = candidates[len(candidates) * 2 // 3] if is_deterministic else grid.at(1.0)
        games = fresh.of(agent)
        fresh.returns(len(games.all_within(_BASELINE)))
        return SearchResult(agent, games, fresh, random, None)

    def shares_of(returns: Floats, paired: Evaluation) -> Floats:
        loss = paired.returns(len(returns)) - returns
        return 1 - loss / (source.returns().mean() - random)

    def passes(agent: NetworkAgent) -> bool:
        games = source.of(agent)
        for returns in games.growing(_PROBE):
            share, error = mean_and_error(shares_of(returns, source))
            is_clear = abs(share - keep) > 2 * error
            if is_clear and (share < keep or games.spends(_TO_PASS, len(returns))):
                break
        report(agent, share)
        return share - min(error, _MARGIN) >= keep

    low, high = 0, len(candidates)
    while high - low > 1:
        middle = (low + high) // 2
        if passes(candidates[middle]):
            low = middle
        else:
            high = middle

    # Confirm on fresh seeds, and after each failure step twice as far down the grid.
    stride = 1
    while True:
        games = fresh.of(candidates[low])
        for returns in games.growing(_CONFIRMATION):
            shares = shares_of(returns, fresh)
            share, error = mean_and_error(shares)
            is_precise = error <= _PRECISION and games.spends(_TO_CONFIRM, len(returns))
            if is_precise or (low and share + 2.5 * error < keep):
                break
        if not low or share >= keep + max(min(2 * error, _MARGIN), 2 * error - _SLACK):
            return SearchResult(candidates[low], games, fresh, random, shares)
        report(candidates[low], share)
        low, stride = max(0, low - stride), 2 * stride
