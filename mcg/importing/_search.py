"""Finding the hottest agent that keeps a share of the source's gain over random play."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from mcg.agents import NetworkAgent
from mcg.importing._evaluation import Budget, Evaluation, RandomPlay, mean_and_error
from mcg.importing._temperature_grid import GREEDY, TemperatureGrid
from mcg.portable import Floats

_BASELINE, _PROBE, _CONFIRMATION = Budget(48, 12_000), Budget(128, 30_000), Budget(400, 80_000)
# Less play than this could miss a failure that is rare and dear.
_TO_PASS, _TO_CONFIRM = Budget(32, 16_000), Budget(100, 50_000)
_PRECISION = 0.01  # The standard error of a share at which a confirmation stops.
# A share is confirmed if it is two standard errors above the wanted one. Noisy returns would
# never get there, so a margin of 2 points does, if the interval reaches at most 5 points below.
_MARGIN, _SLACK = 0.02, 0.05
_SEEDS_APART = 1_000_000


@dataclass(frozen=True)
class SearchResult:
    """An agent and its source, on seeds that the search did not use.

    Attributes:
        agent: The chosen one.
        games: Its games.
        source: The source's, on the same seeds.
        random_return: The mean return of random play.
        shares: Each game's share of the source's mean gain. None if there is no gain.
    """

    agent: NetworkAgent
    games: Evaluation
    source: Evaluation
    random_return: float
    shares: Floats | None


def greedy_returns(grids: list[TemperatureGrid], env: gym.Env[Any, Any], seed: int) -> list[float]:
    """Return the mean return of each way to read a model, when it plays greedily."""
    first_seed = (2 * seed + 1) * _SEEDS_APART
    return [Evaluation(it.at(GREEDY), env, first_seed).all_within(_BASELINE).mean() for it in grids]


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
    source, coldest = Evaluation(grid.at(GREEDY), env, first_seed), GREEDY
    source.all_within(_BASELINE)
    if not is_deterministic:
        sampling = source.of(grid.at(1.0))
        lead, error = mean_and_error(sampling.returns(len(source.episodes)) - source.returns())
        source, coldest = (sampling, 1.0) if lead > error else (source, coldest)
    random, random_error = mean_and_error(
        source.of(RandomPlay(grid.base, env, seed)).all_within(_BASELINE)
    )
    fresh = Evaluation(source.agent, env, first_seed + _SEEDS_APART)
    candidates = grid.candidates(outputs, coldest)

    for returns in source.growing(_PROBE):
        gain, error = mean_and_error(returns - random)
        if abs(gain) > 4 * (error := math.hypot(error, random_error)):
            break
    if gain <= 2 * error:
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
        low, high = (middle, high) if passes(candidates[middle]) else (low, middle)

    stride = 1
    while True:
        games = fresh.of(candidates[low])
        for returns in games.growing(_CONFIRMATION):
            share, error = mean_and_error(shares := shares_of(returns, fresh))
            is_precise = error <= _PRECISION and games.spends(_TO_CONFIRM, len(returns))
            if is_precise or (low and share + 2.5 * error < keep):
                break
        if not low or share >= keep + max(min(2 * error, _MARGIN), 2 * error - _SLACK):
            return SearchResult(candidates[low], games, fresh, random, shares)
        report(candidates[low], share)
        low, stride = max(0, low - stride), 2 * stride
