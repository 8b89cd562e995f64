"""The report at the end of a send."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mcg.games import Step
    from mcg.meme.trajectories import Trajectory


class SendReport:
    """Follows a send's steps, to say how much of the channel the message took."""

    def __init__(self) -> None:
        self._used: float | None = None
        self._available = 0.0

    def add(self, step: "Step") -> None:
        self._available = step.bits
        if step.delivered and self._used is None:
            self._used = step.bits

    def summary(self, trajectory: "Trajectory") -> str:
        returns = trajectory.returns
        played = f"return {returns[0]:g}"
        if len(returns) > 1:
            mean = sum(returns) / len(returns)
            played = f"{len(returns):,} episodes, mean return {mean:g}, lowest {min(returns):g}"
        return (
            f"{played}, {len(trajectory):,} steps, "
            f"{self._used:,.0f} bits used of {self._available:,.0f} available"
        )
