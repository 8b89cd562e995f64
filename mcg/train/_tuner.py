"""Steering a learner to the most entropy that a return allows.

Maximising entropy subject to a least return has the maximum-entropy objective as its Lagrangian,
with the temperature as the inverse of the multiplier. The tuner adjusts it by proportional-integral
control (Stooke et al., 2020, arXiv 2007.03964), once a *round*: the rollouts in which each copy of
the game finishes about one episode. A run has two stages.

1. It searches for return, at a low temperature, until it meets the goal or stops gaining. A plateau
   first lowers the learning rate, and only several of them end the search.
2. It trades for a set time: the temperature holds the return at the target, while the learning rate
   falls. What a step gains in entropy is far less than its noise, so no plateau could be seen.

Past some temperature a policy may give up its skill, and cooling does not bring that back. So after
such a collapse the run goes back to its last good policy, and the controller moves more gently.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from mcg.train._goal import STANDARD_ERRORS, Goal, margin

_WINDOW = 3  # Rounds that a return is averaged over.
# At first, in standard deviations of the advantages. A colder search saturates the softmax, whose
# entropy is then slow to come back.
_SEARCH_TEMPERATURE = 0.05
_LEAST_TEMPERATURE = 0.001  # In the same units.
# The search's own noise may be what holds it back. So its temperature falls by a factor of e in so
# many steps: while it gains, and while it does not.
_COOLING_STEPS = (400_000, 60_000)
_INTEGRAL_GAIN = 0.2  # The most that the log temperature drifts in a round.
_PROPORTIONAL_GAIN = 0.2  # The most that one round's error adds to it, for that round alone.
_HEATING = 2.0  # Multiplies both gains, until the return first falls short.
_FULL_ERROR = 0.5  # The error at which the controller saturates, in the returns' std.
_COLLAPSE = 0.15  # A return this far below the aim, as a share of the gain over random play.
_MAX_HALVINGS = 2  # Of the controller's gains. A collapse halves them, and so does the trading.
_CEILING_GROWTH = 1.04  # In a round with return to spare, since a better policy bears more heat.
_TINY_TEMPERATURE = 1e-6  # If all advantages are zero, relative to random play's reward a step.
_MAX_TEMPERATURE = 1e3  # In the returns' scale. The policy is uniform long before.

_PATIENCE = 8  # The fewest rounds without a gain that make a plateau.
_GOAL_PATIENCE = 12  # Likewise, in the search for a goal, which is known to be worth waiting for.
_SEARCH_PATIENCE = 0.25  # A search also waits for this share of its rounds so far.
_PLATEAUS = 3  # So many end the search, or one fewer if there is no goal.
_SLOWDOWN = 0.5  # Each one multiplies the learning rate by this.
_MIN_RETURN_GAIN = 0.01  # As a share of the gain over random play.
_LUCK = 2.0  # The best return of a plateau is too high by about so many standard errors.
_LATEST_TRADE = 0.7  # The share of its steps after which a run with no goal starts to trade.

# Trading for a goal takes what the search has left of so many steps: of ordinary environments, and
# of a vector one, whose steps are cheaper.
_RUN_STEPS = (1_100_000, 1_400_000)
_TRADE_STEPS = 450_000  # It takes at least so many, which are all that a lesser target gets.
_TRADE_ROUNDS = 12  # And it takes at least so many rounds.
_TRADE_RATES = (0.7, 0.07)  # Meanwhile the learning rate's factor falls from one to the other.
# A policy learns where it may be random from its failures. So trading first aims this share too
# low, and comes up to the target over most of its time.
_UNDERSHOOT, _RECOVERY = 0.05, 0.75
_ENTROPY_LOSS = 0.05  # A later policy replaces the kept one unless its entropy is this share less.
# In trading, an advantage looks ahead for this share of an episode. Further adds noise. Less far
# misses what the critic cannot see, such as the time that a lander has been at rest.
_HORIZON = 1 / 7
_GAE_LAMBDAS = (0.9, 0.98)  # The least and the most that this gives.

_NOVELTY = 0.5  # The exploration bonus at first, relative to random play's reward a step.
_NOVELTY_DECAY = 0.7  # For each round in which the returns give something to learn from.
_LEAST_NOVELTY = 0.02  # Below this share of the first bonus, it is dropped.


class Verdict(Enum):
    """What to do with the policy after a round."""

    GO_ON = auto()
    KEEP = auto()  # It is the best so far.
    GO_BACK = auto()  # Replace it by the one that was kept.


@dataclass
class Round:
    """What training saw in one round.

    Attributes:
        returns: Those of the episodes that ended.
        length: Their mean number of steps.
        entropy: The policy's mean, in bits a step.
        advantage_std: In units of reward.
        progress: The share of the run's steps that is spent.
    """

    returns: list[float]
    length: float
    entropy: float
    advantage_std: float
    progress: float

    @property
    def steps(self) -> float:
        return len(self.returns) * self.length


@dataclass
class Tuner:
    """The controller. Apart from `goal`, its fields are plain numbers, for a checkpoint to hold.

    Attributes:
        goal: What was asked for.
        reward_scale: The size of random play's reward a step.
        is_timed: Whether the run has a number of steps, all of which trading then takes.
        is_vector: Whether it steps a vector environment.
        temperature: For the next round.
        target: The return to hold. It is None during the search.
        is_finished: Whether the trading is done.
    """

    goal: Goal
    reward_scale: float
    is_timed: bool = False
    is_vector: bool = False
    temperature: float = 0.0
    target: float | None = None
    is_finished: bool = False
    gae_lambda: float = 0.95
    exploration: float = 1.0  # The share of the first exploration bonus that is left.
    search_temperature: float = _SEARCH_TEMPERATURE
    integral: float = 0.0  # The log temperature, without the proportional term.
    rounds: int = 0
    plateaus: int = 0
    collapses: int = 0
    last_gain: int = 0  # The round of the last gain or plateau.
    record: float | None = None  # The return at the last gain.
    kept_return: float | None = None  # Of the best policy so far.
    is_heating: bool = True  # Whether the return has always had room so far.
    ceiling: float | None = None  # Of the temperature, after collapses.
    trade_start: float = 0.0  # The progress at which trading began.
    traded: float = 0.0  # The share of the trading that is done.
    searched: float = 0.0  # The steps of the search.
    kept_temperature: float = 0.0
    kept_entropy: float = 0.0
    window: list[list[float]] = field(default_factory=list)  # The last rounds' returns.

    @property
    def learning_rate_factor(self) -> float:
        if self.target is None:
            return _SLOWDOWN**self.plateaus
        first, last = _TRADE_RATES
        return max(first * (1 - self.traded), last)

    @property
    def novelty(self) -> float:
        """The exploration bonus for the next round, in units of reward."""
        is_on = self.target is None and self.exploration > _LEAST_NOVELTY
        return _NOVELTY * self.reward_scale * self.exploration * is_on

    def update(self, latest: Round) -> Verdict:
        """Take in a round, and set the next one's temperature."""
        self.rounds += 1
        self.window = [*self.window, latest.returns][-_WINDOW:]
        returns = np.concatenate(self.window)
        mean, std = float(returns.mean()), float(returns.std())
        is_searching, goal = self.target is None, self.goal.value
        verdict = (self._search if is_searching else self._trade)(latest, mean, std)
        # A run that had settled for less may come upon the goal after all.
        if goal is not None and self.target != goal and mean >= goal:
            self._start_trading(goal, latest)
            return Verdict.KEEP
        return verdict

    def _search(self, latest: Round, mean: float, std: float) -> Verdict:
        goal = self.goal
        self.searched += latest.steps
        if std:  # Otherwise there is nothing to learn from yet, and only exploring can help.
            self.exploration *= _NOVELTY_DECAY
            cooling = math.exp(-latest.steps / _COOLING_STEPS[self.last_gain < self.rounds - 1])
            self.search_temperature = max(self.search_temperature * cooling, _LEAST_TEMPERATURE)
        self.temperature = self.search_temperature * latest.advantage_std
        is_best = self.kept_return is None or mean >= self.kept_return
        best = mean if is_best or self.kept_return is None else self.kept_return
        self.kept_return = best

        fewest = _PATIENCE if goal.value is None else _GOAL_PATIENCE
        patience = max(fewest, _SEARCH_PATIENCE * self.rounds)
        error = std / math.sqrt(sum(map(len, self.window)))
        self._watch(mean, max(_MIN_RETURN_GAIN * abs(best - goal.random_return), error), patience)
        is_late = latest.progress > _LATEST_TRADE or self.plateaus >= _PLATEAUS - 1
        if self.plateaus >= _PLATEAUS or (goal.value is None and is_late):
            self._start_trading(goal.near(best - _LUCK * error * bool(self.plateaus), std), latest)
        return Verdict.KEEP if is_best else Verdict.GO_ON

    def _start_trading(self, target: float, latest: Round) -> None:
        self.trade_start, self.is_heating, self.ceiling = latest.progress, True, None
        self.target, self.traded, self.is_finished, self.kept_entropy = target, 0.0, False, 0.0
        self.kept_temperature = max(self.temperature, _TINY_TEMPERATURE * self.reward_scale)
        self.temperature, self.integral = self.kept_temperature, math.log(self.kept_temperature)

    def _trade(self, latest: Round, mean: float, std: float) -> Verdict:
        assert self.target is not None
        self.gae_lambda = float(np.clip(1 - 1 / (_HORIZON * latest.length), *_GAE_LAMBDAS))
        slack = margin(std, latest.length)
        aim = self.target + slack * (self.target == self.goal.value)
        is_good = mean >= aim - slack and float(np.mean(latest.returns)) >= aim - 2 * slack
        scale = min(abs(aim - self.goal.random_return), max(abs(aim), std))
        aim -= _UNDERSHOOT * scale * max(1 - self.traded / _RECOVERY, 0)
        surplus = float(np.mean(latest.returns)) - aim
        is_good = is_good and latest.entropy >= (1 - _ENTROPY_LOSS) * self.kept_entropy
        if is_good:
            self.kept_temperature = self.temperature
            self.kept_entropy = max(self.kept_entropy, latest.entropy)
        self._control(surplus, std, latest.advantage_std)
        left = _RUN_STEPS[self.is_vector] - self.searched
        steps = max(left * (self.target == self.goal.value), _TRADE_STEPS)
        if not self.is_timed:
            self.traded += min(latest.steps / steps, 1 / _TRADE_ROUNDS)
        spent = (latest.progress - self.trade_start) / max(1 - self.trade_start, 1e-9)
        self.traded = min(max(self.traded, spent), 1.0)
        self.is_finished = self.traded >= 1

        noise = STANDARD_ERRORS * std / math.sqrt(len(latest.returns))
        if -surplus > max(_COLLAPSE * abs(aim - self.goal.random_return), noise):
            self.collapses, self.window = self.collapses + 1, []
            if self.collapses > 1:  # The first may have been chance.
                self.ceiling = self.kept_temperature
            self.temperature = min(self.temperature, self.kept_temperature / 2)
            self.integral = math.log(self.temperature)
            return Verdict.GO_BACK
        return Verdict.KEEP if is_good else Verdict.GO_ON

    def _control(self, surplus: float, std: float, advantage_std: float) -> None:
        error = 1.0 if surplus >= 0 else -1.0  # Perfect play that just meets the aim may have room.
        if std:
            error = float(np.clip(surplus / (_FULL_ERROR * std), -1, 1))
        self.is_heating &= error > 0
        step = error / 2 ** min(self.traded + self.collapses, _MAX_HALVINGS)
        step *= _HEATING if self.is_heating else 1
        coldest = max(_LEAST_TEMPERATURE * advantage_std, _TINY_TEMPERATURE * self.reward_scale)
        low, high = math.log(coldest), math.log(_MAX_TEMPERATURE * (self.reward_scale + std))
        if self.ceiling:
            self.ceiling *= _CEILING_GROWTH if error == 1 else 1
            high = min(high, math.log(self.ceiling))
        self.integral = min(max(self.integral + _INTEGRAL_GAIN * step, low), high)
        self.temperature = math.exp(min(self.integral + _PROPORTIONAL_GAIN * step, high))

    def _watch(self, score: float, min_gain: float, patience: float) -> None:
        """Count a plateau if `score` has not beaten its record for `patience` rounds."""
        if self.record is None or score > self.record + min_gain:
            self.record, self.last_gain = score, self.rounds
        elif self.rounds - self.last_gain >= patience:
            self.plateaus, self.last_gain = self.plateaus + 1, self.rounds
