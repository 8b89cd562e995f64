"""Steering `SoftPPO` to the most entropy that a return allows.

Maximising entropy subject to a least return has the maximum-entropy objective as its Lagrangian,
with the temperature as the inverse of the multiplier. The tuner adjusts it by proportional-integral
control (Stooke et al., 2020, arXiv 2007.03964), once a *round*: the rollouts in which each copy of
the game finishes about one episode. A run has two stages.

1. It searches for return, at a low temperature, until it meets the goal or stops gaining.
2. It trades: the temperature holds the return at the target, until entropy stops gaining.

In each stage a plateau first lowers the learning rate, and only several of them end it. Past some
temperature a policy may give up its skill, and cooling does not bring that back. So after such a
collapse the run goes back to its best policy, and the controller moves more gently.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from mcg.train._goal import STANDARD_ERRORS, Goal, margin

_WINDOW = 3  # Rounds that a return is averaged over.
_SEARCH_TEMPERATURE = 0.02  # At first, in standard deviations of the advantages.
_LEAST_TEMPERATURE = 0.001  # In the same units.
# While the search gains nothing, its own noise may be what holds it back. So its temperature then
# falls by a factor of e in this many steps.
_COOLING_STEPS = 100_000
_INTEGRAL_GAIN = 0.4  # The most that the log temperature drifts in a round.
_PROPORTIONAL_GAIN = 0.3  # The most that one round's error adds to it, for that round alone.
_FULL_ERROR = 0.3  # The error at which the controller saturates, in the returns' std.
_COLLAPSE = 0.15  # A return this far below the aim, as a share of the gain over random play.
_MAX_HALVINGS = 2  # Of the controller's gains. A collapse halves them, and so do two plateaus.
_TINY_TEMPERATURE = 1e-6  # If all advantages are zero, relative to random play's reward a step.
_MAX_TEMPERATURE = 1e3  # In the returns' scale. The policy is uniform long before.

_PATIENCE = 8  # The fewest rounds without a gain that make a plateau.
_GOAL_PATIENCE = 12  # Likewise, in the search for a goal, which is known to be worth waiting for.
_SEARCH_PATIENCE = 0.25  # A search also waits for this share of its rounds so far.
_TRADE_PATIENCE_STEPS = 130_000  # In trading, half the rounds will do if they are this long.
_PLATEAUS = 3  # So many end a stage.
_SLOWDOWN = 0.5  # Each one multiplies the learning rate by this.
_MIN_RETURN_GAIN = 0.01  # As a share of the gain over random play.
_MIN_ENTROPY_GAIN = 0.01  # As a share of the uniform policy's entropy.
_LATEST_TRADE = 0.7  # The share of its steps after which a run with no goal starts to trade.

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
        entropy: The policy's mean, in nats a step.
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
        max_entropy: The uniform policy's, in nats a step.
        reward_scale: The size of random play's reward a step.
        temperature: For the next round.
        target: The return to hold. It is None during the search.
        is_finished: Whether training has stopped gaining.
    """

    goal: Goal
    max_entropy: float
    reward_scale: float
    temperature: float = 0.0
    target: float | None = None
    is_finished: bool = False
    exploration: float = 1.0  # The share of the first exploration bonus that is left.
    search_temperature: float = _SEARCH_TEMPERATURE
    integral: float = 0.0  # The log temperature, without the proportional term.
    rounds: int = 0
    plateaus: int = 0  # In this stage.
    collapses: int = 0
    last_gain: int = 0  # The round of the last gain or plateau.
    record: float | None = None  # The return, or the entropy, at the last gain.
    kept_return: float | None = None  # Of the best policy so far.
    kept_entropy: float | None = None  # Likewise, once it meets the target.
    kept_temperature: float = 0.0
    window: list[list[float]] = field(default_factory=list)  # The last rounds' returns.

    @property
    def learning_rate_factor(self) -> float:
        return _SLOWDOWN ** min(self.plateaus, _PLATEAUS)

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
        if goal is not None and self.target != goal and mean >= goal + margin(std, latest.length):
            self._start_trading(goal)
            return Verdict.KEEP
        return verdict

    def _search(self, latest: Round, mean: float, std: float) -> Verdict:
        goal = self.goal
        if std:  # Otherwise there is nothing to learn from yet, and only exploring can help.
            self.exploration *= _NOVELTY_DECAY
            if self.last_gain < self.rounds - 1:
                cooling = math.exp(-latest.steps / _COOLING_STEPS)
                self.search_temperature = max(self.search_temperature * cooling, _LEAST_TEMPERATURE)
        self.temperature = self.search_temperature * latest.advantage_std
        is_best = self.kept_return is None or mean >= self.kept_return
        best = mean if is_best or self.kept_return is None else self.kept_return
        self.kept_return = best

        fewest = _PATIENCE if goal.value is None else _GOAL_PATIENCE
        patience = max(fewest, _SEARCH_PATIENCE * self.rounds)
        self._watch(mean, _MIN_RETURN_GAIN * abs(best - goal.random_return), patience)
        if self.plateaus >= _PLATEAUS or (goal.value is None and latest.progress > _LATEST_TRADE):
            self._start_trading(goal.near(best, std))
        return Verdict.KEEP if is_best else Verdict.GO_ON

    def _start_trading(self, target: float) -> None:
        self.target, self.record, self.last_gain = target, None, self.rounds
        self.kept_entropy, self.is_finished = None, False
        self.plateaus = 1  # Holding a return takes smaller steps than finding it.
        self.kept_temperature = max(self.temperature, _TINY_TEMPERATURE * self.reward_scale)
        self.temperature, self.integral = self.kept_temperature, math.log(self.kept_temperature)

    def _trade(self, latest: Round, mean: float, std: float) -> Verdict:
        assert self.target is not None
        slack = margin(std, latest.length)
        aim = self.target + slack * (self.target == self.goal.value)
        surplus = float(np.mean(latest.returns)) - aim
        meets_aim = mean >= aim and surplus >= -slack
        is_best = meets_aim and (self.kept_entropy is None or latest.entropy > self.kept_entropy)
        if is_best:
            self.kept_return, self.kept_entropy = mean, latest.entropy
            self.kept_temperature = self.temperature

        can_rise = self._control(surplus, std, latest.advantage_std)
        if can_rise and mean - std / math.sqrt(sum(map(len, self.window))) > aim:
            self.last_gain += 1  # With return to spare this is no plateau, as entropy is to come.
        patience = min(max(_TRADE_PATIENCE_STEPS / latest.steps, _PATIENCE / 2), _PATIENCE)
        score = latest.entropy if meets_aim else None
        self._watch(score, _MIN_ENTROPY_GAIN * self.max_entropy, patience)
        self.is_finished = self.plateaus >= _PLATEAUS

        noise = STANDARD_ERRORS * std / math.sqrt(len(latest.returns))
        if -surplus > max(_COLLAPSE * abs(aim - self.goal.random_return), noise):
            self.collapses, self.window = self.collapses + 1, []
            self.temperature = min(self.temperature, self.kept_temperature / 2)
            self.integral = math.log(self.temperature)
            return Verdict.GO_BACK
        return Verdict.KEEP if is_best else Verdict.GO_ON

    def _control(self, surplus: float, std: float, advantage_std: float) -> bool:
        """Set the temperature, and say whether it has room to rise."""
        error = 1.0 if surplus >= 0 else -1.0  # Perfect play that just meets the aim may have room.
        if std:
            error = float(np.clip(surplus / (_FULL_ERROR * std), -1, 1))
        step = error / 2 ** min((self.plateaus - 1) / 2 + self.collapses, _MAX_HALVINGS)
        coldest = max(_LEAST_TEMPERATURE * advantage_std, _TINY_TEMPERATURE * self.reward_scale)
        low, high = math.log(coldest), math.log(_MAX_TEMPERATURE * (self.reward_scale + std))
        self.integral = min(max(self.integral + _INTEGRAL_GAIN * step, low), high)
        self.temperature = math.exp(self.integral + _PROPORTIONAL_GAIN * step)
        return self.integral < high

    def _watch(self, score: float | None, min_gain: float, patience: float) -> None:
        """Count a plateau if `score` has not beaten its record for `patience` rounds."""
        if score is not None and (self.record is None or score > self.record + min_gain):
            self.record, self.last_gain = score, self.rounds
        elif self.rounds - self.last_gain >= patience:
            self.plateaus, self.last_gain = self.plateaus + 1, self.rounds
