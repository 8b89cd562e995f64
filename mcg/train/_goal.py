"""The return that a run aims for, and confirming it on fresh episodes.

The policy that training keeps was picked on noisy returns, so it may be a little too hot or too
cold. Dividing its logits by a factor near 1 corrects that, and costs almost no bits. Where it
cannot, an earlier policy takes its place.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mcg.envs import EpisodeStats
from mcg.train._evaluation import Budget, Evaluation, hottest

CONFIRMATION = Budget(episodes=200, min_steps=100_000, max_episodes=4000, max_steps=150_000)
"""The fresh episodes on which a policy must meet the goal."""

STANDARD_ERRORS = 3.0
"""How far it must pass the goal there. It is wide, since several policies are tried."""

_SHARE_WITHOUT_GOAL = 0.05  # Of the best return, to be given up for entropy.
_SHARE_OF_MISSED_GOAL = 0.02  # Likewise, when the best return is already too low.

# The factors that are tried. The largest rescue a softmax that saturated early in a short run.
_FACTORS = (
    *(0.15, 0.4, 0.62, 0.78, 0.88, 0.94, 0.97, 1.0, 1.04, 1.1, 1.2, 1.35, 1.5),
    *(1.5 * 1.15**power for power in range(1, 19)),
)
_FEWEST_EPISODES = 20  # On which a policy can be rejected.
# It is rejected once it is so many standard errors short of passing. This is wide, since the test
# is repeated, and every factor plays the same seeds: one unlucky start would reject them all.
_REJECTION_ERRORS = 3.0


@dataclass(frozen=True)
class Goal:
    """What a run is judged by.

    Attributes:
        value: The mean return to reach, if there is one.
        random_return: That of uniformly random play.
    """

    value: float | None
    random_return: float

    def near(self, best: float, std: float) -> float:
        """Return what to settle for, given the `best` mean return and one episode's `std`.

        Random play can be so bad that a share of the gain over it would be most of the skill. So
        the share is of the return's own size, where that is less.
        """
        share = _SHARE_WITHOUT_GOAL if self.value is None else _SHARE_OF_MISSED_GOAL
        gain = max(best - self.random_return, 0.0)
        return best - share * min(gain, max(abs(best), std))


def margin(std: float, length: float) -> float:
    """Return how far above a goal to aim, given the returns' `std` and an episode's `length`."""
    return STANDARD_ERRORS * std / math.sqrt(CONFIRMATION.episodes_of(length))


def calibrate(
    play: Callable[[int, float], Iterator[EpisodeStats]], policies: int, goal: Goal
) -> tuple[int, float]:
    """Return the first policy that is confirmed to meet the goal, and its greatest such factor.

    If none is, return the first that comes near the best of them. `play` takes a policy's index and
    a factor for its temperature, and gives episodes on the same seeds for each.
    """
    assert goal.value is not None
    least, trials = goal.value, {}

    def passes(choice: tuple[int, float]) -> bool:
        trials[choice] = _trial(play(*choice), least)
        return _passes(trials[choice], least)

    for policy in range(policies):
        choices = [(policy, factor) for factor in _FACTORS]
        if (place := hottest(choices, passes, _FACTORS.index(1.0))) >= 0:
            return choices[place]
    return min(_near_the_best(trials, goal), key=lambda choice: (choice[0], -choice[1]))


def _trial(episodes: Iterator[EpisodeStats], goal: float) -> Evaluation:
    """Play the confirmation's episodes, or fewer if the agent is clearly going to fail."""
    trial = Evaluation(episodes)
    for _ in trial.growing(CONFIRMATION):
        needed = goal + margin(trial.std, trial.steps / trial.games)
        is_short = trial.mean + _REJECTION_ERRORS * trial.error < needed
        if is_short and trial.games >= _FEWEST_EPISODES:
            break
    return trial


def _passes(trial: Evaluation, goal: float) -> bool:
    return trial.spends(CONFIRMATION) and trial.mean - STANDARD_ERRORS * trial.error >= goal


def _near_the_best(
    trials: dict[tuple[int, float], Evaluation], goal: Goal
) -> list[tuple[int, float]]:
    """Compare on the seeds that all have played. A goal that is within reach comes before bits."""
    games = min(trial.games for trial in trials.values())
    means = {choice: trial.returns(games).mean() for choice, trial in trials.items()}
    best = max(means, key=lambda choice: means[choice])
    assert goal.value is not None
    least = means[best] if means[best] >= goal.value else goal.near(means[best], trials[best].std)
    return [choice for choice, mean in means.items() if mean >= least]
