"""Finding the highest temperature that keeps a share of the source's gain over random play.

The *gain* is the source's mean return minus that of random play, so the share is the usual
normalised score. It falls as the temperature rises, which allows a bisection. Each candidate plays
the same seeds as the source, to cut the variance, and stops as soon as the answer is clear. The
bisection favours a candidate that was lucky, so its choice is then confirmed on fresh seeds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, entropy
from mcg.agents import DEFAULT_BINS, Gaussian, NetworkAgent
from mcg.train import Budget, Evaluation, hottest, random_play, sampled_play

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
_MAX_EPISODE_STEPS = 10_000  # For environments whose episodes never end.
_SEEDS_APART = 1_000_000  # Between the search's seeds and the fresh ones, so that none is shared.


GREEDY = 1e-24
"""A temperature at which an agent takes the model's best action."""

# The temperatures to try for discrete actions, as multiples of the logits' usual range.
_RELATIVE_TEMPERATURES = 2.0 ** np.arange(-14, 8, 1 / 8)
# The standard deviations to try for continuous ones, in units where the bounds are -1 and 1.
_STDS = 2.0 ** np.arange(-10, 2, 1 / 4)
# Equally likely bins carry the same bits however narrow they are. So their number grows with the
# standard deviation, which keeps their width, and lets return be traded for bits.
_BINS_PER_STD = 1024
_MOST_BINS = 256  # That is 8 bits a dimension.
_SAMPLED_EVERY = 7  # Neighbouring steps are alike, so only one in so many is looked at.
_WORTHWHILE = 1.01  # The factor in bits that a larger standard deviation must bring.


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


def greedy_returns(
    grids: list["TemperatureGrid"], env: gym.Env[Any, Any], seed: int
) -> list[float]:
    """Return the mean return of each way to read a model, when it plays greedily."""
    first_seed = (2 * seed + 1) * _SEEDS_APART
    return [_games(grid.at(GREEDY), env, first_seed).spend(_BASELINE).mean for grid in grids]


def search(
    grid: "TemperatureGrid",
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
    source, lowest_temperature = _games(grid.at(GREEDY), env, first_seed), GREEDY
    source.spend(_BASELINE)
    if not is_deterministic:
        sampling = _games(grid.at(1.0), env, first_seed)
        advantage, error = _mean_and_error(sampling.returns(source.games) - source.returns())
        if advantage > error:
            source, lowest_temperature = sampling, 1.0
    floor = Evaluation(random_play(grid.base.wrap(env), first_seed, _MAX_EPISODE_STEPS))
    random, random_error = floor.spend(_BASELINE).mean, floor.error
    fresh_seed = first_seed + _SEEDS_APART
    fresh = _games(grid.at(lowest_temperature), env, fresh_seed)
    candidates = grid.candidates(outputs, lowest_temperature)

    for returns in source.growing(_PROBE):
        gain, error = _mean_and_error(returns - random)
        error = math.hypot(error, random_error)
        if abs(gain) > 4 * error:
            break
    if gain <= 2 * error:  # There is no gain to keep, so there is nothing to search for.
        agent = candidates[len(candidates) * 2 // 3] if is_deterministic else grid.at(1.0)
        games = _games(agent, env, fresh_seed).spend(_BASELINE)
        fresh.returns(games.games)
        return SearchResult(agent, games, fresh, random, None)

    def shares_of(returns: Floats, paired: Evaluation) -> Floats:
        loss = paired.returns(len(returns)) - returns
        return 1 - loss / (source.returns().mean() - random)

    def passes(agent: NetworkAgent) -> bool:
        games = _games(agent, env, first_seed)
        for returns in games.growing(_PROBE):
            share, error = _mean_and_error(shares_of(returns, source))
            is_clear = abs(share - keep) > 2 * error
            if is_clear and (share < keep or games.spends(_TO_PASS, len(returns))):
                break
        report(agent, share)
        return share - min(error, _MARGIN) >= keep

    low = hottest(candidates[1:], passes) + 1

    # Confirm on fresh seeds, and after each failure step twice as far down the grid.
    stride = 1
    while True:
        games = _games(candidates[low], env, fresh_seed)
        for returns in games.growing(_CONFIRMATION):
            shares = shares_of(returns, fresh)
            share, error = _mean_and_error(shares)
            is_precise = error <= _PRECISION and games.spends(_TO_CONFIRM, len(returns))
            if is_precise or (low and share + 2.5 * error < keep):
                break
        if not low or share >= keep + max(min(2 * error, _MARGIN), 2 * error - _SLACK):
            return SearchResult(candidates[low], games, fresh, random, shares)
        report(candidates[low], share)
        low, stride = max(0, low - stride), 2 * stride


def _games(agent: NetworkAgent, env: gym.Env[Any, Any], first_seed: int) -> Evaluation:
    return Evaluation(sampled_play(agent, env, first_seed, _MAX_EPISODE_STEPS))


def _mean_and_error(samples: Floats) -> tuple[float, float]:
    return float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples)))


@dataclass(frozen=True)
class TemperatureGrid:
    """The agents that differ from `base` only in temperature, and in the bins that go with it."""

    base: NetworkAgent

    @property
    def is_continuous(self) -> bool:
        """Whether the actions are continuous."""
        return isinstance(self.base.distribution, Gaussian)

    def at(self, temperature: float, **bins: Any) -> NetworkAgent:
        """Return the agent at a temperature. For continuous actions, `bins=` may be given too."""
        base = self.base
        distribution = replace(base.distribution, temperature=temperature, **bins)
        return NetworkAgent(base.name, base.network, distribution, base.training_env)

    def parameters_along(self, steps: list[tuple[Any, bool]]) -> Floats:
        """Return the distribution's parameters at some of these steps: (samples, parameters)."""
        rows, state = [], None
        for observation, episode_start in steps:
            parameters, state = self.base.parameters_at(
                observation, None if episode_start else state
            )
            rows.append(parameters)
        return np.array(rows[::_SAMPLED_EVERY])

    def scale(self, outputs: Floats) -> float:
        """Return the usual standard deviation at temperature 1, or else the logits' usual range."""
        if self.is_continuous:
            log_stds = outputs[:, outputs.shape[1] // 2 :]
            return float(np.exp(np.median(log_stds).clip(-20, 20)))
        ranges = [np.ptp(row[np.isfinite(row)]) for row in outputs]  # Masked logits are -inf.
        return float(np.mean(ranges)) or 1.0

    def candidates(self, outputs: Floats, lowest: float) -> list[NetworkAgent]:
        """Return agents from about the temperature `lowest` up, each with more bits."""
        scale = self.scale(outputs)
        if not self.is_continuous:
            return list(map(self.at, _starting_at(lowest, scale * _RELATIVE_TEMPERATURES)))
        candidates: list[NetworkAgent] = []
        most_bits = -1.0
        for temperature in _starting_at(lowest, (_STDS / scale) ** 2):
            bins = round(_BINS_PER_STD * scale * temperature**0.5)
            agent = self.at(temperature, bins=min(max(bins, DEFAULT_BINS), _MOST_BINS))
            # Bins merge at the bounds, so a larger standard deviation may well carry less.
            bits = sum(entropy(agent.distribution.at(row).probabilities.ravel()) for row in outputs)
            if bits > most_bits * _WORTHWHILE:
                candidates.append(agent)
                most_bits = bits
        return candidates


def _starting_at(lowest: float, temperatures: np.ndarray) -> list[float]:
    """Return those above `lowest`, rounded to three digits, after it unless it is `GREEDY`."""
    higher = [float(f"{each:.3g}") for each in temperatures if each > lowest]
    return higher if lowest == GREEDY else [lowest, *higher]
