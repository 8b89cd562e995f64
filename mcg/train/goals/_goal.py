"""The return that a run aims for, and the margin that makes sure of it."""

import math
from dataclasses import dataclass

from mcg.train.goals._measurement import Budget

CONFIRMATION = Budget(episodes=200, min_steps=25_000, max_episodes=4000, max_steps=150_000)
"""The fresh episodes on which a policy must meet the goal."""

STANDARD_ERRORS = 3.0
"""How far it must pass the goal there. It is wide, since several policies are tried."""

_SHARE_WITHOUT_GOAL = 0.05  # Of the best return, to be given up for entropy.
_SHARE_OF_MISSED_GOAL = 0.02  # Likewise, when the best return is already too low.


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
