"""What a run achieved, as numbers and in words, and what to try if that is too little."""

from dataclasses import dataclass
from typing import Any

from scipy.special import stdtrit

from mcg.train._evaluation import Budget, Evaluation, sampled_play
from mcg.train._goal import Goal
from mcg.train._run import Result, Run
from mcg.train._settings import Settings

_EPISODES = 100
_MAX_EPISODES = 2000  # If they are short.
_STEPS = (5000, 100_000)  # The report may take a quarter of training's steps, within these.
_FEW_BITS = 0.01  # A step. A sentence then takes thousands of steps.


def report_on(run: Run, result: Result) -> "Report":
    """Play the agent on episodes that nothing was chosen by."""
    fewest, most = _STEPS
    steps = most if result.steps is None else result.steps // 4
    budget = Budget(_EPISODES, min(max(steps, fewest), most), min(steps, most) // 5, _MAX_EPISODES)
    played = Evaluation(sampled_play(result.agent, run.env, run.first_seed("report")))
    return Report(played.spend(budget), run.goal, run.settings, result.best_possible)


@dataclass(frozen=True)
class Report:
    """A finished agent's fresh episodes, beside its goal.

    Attributes:
        best_possible: The optimal policy's return, if a transition table gave it.
    """

    played: Evaluation
    goal: Goal
    settings: Settings
    best_possible: float | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """Student's 95% interval for the mean return."""
        radius = float(stdtrit(self.played.games - 1, 0.975)) * self.played.error
        return self.played.mean - radius, self.played.mean + radius

    def figures(self) -> dict[str, Any]:
        """Return what `agent.json` holds."""
        played = self.played
        return {
            "games": played.games,
            "return": played.mean,
            "return_ci": list(self.interval),
            "goal": self.goal.value,
            "random_return": self.goal.random_return,
            "bits_a_step": played.bits_a_step,
            "bits_a_game": played.bits / played.games,
        }

    def in_words(self) -> str:
        """Put the figures into two sentences."""
        played, goal = self.played, self.goal
        low, high = self.interval
        aim = "The game has no goal" if goal.value is None else f"The goal is {goal.value:g}"
        return (
            f"Over {played.games} sampled games: return {played.mean:.2f} (95% interval {low:.2f} "
            f"to {high:.2f}), {played.bits_a_step:.3f} bits a step, "
            f"{played.bits / played.games:.1f} bits a game. "
            f"{aim}, and random play scores {goal.random_return:.2f}."
        )

    def warnings(self) -> list[str]:
        """Return a few sentences for each way in which the agent has failed."""
        played, goal, found = self.played, self.goal, []
        if goal.value is not None and played.mean < goal.value:
            found.append(
                f"The agent missed its goal: its return is {played.mean:.4g}, not "
                f"{goal.value:g}. {self._advice()}"
            )
        elif goal.value is None and self.interval[0] <= goal.random_return:
            found.append(f"The agent is not clearly better than random play. {self._advice()}")
        if played.bits_a_step < _FEW_BITS:
            remedy = "a lower --min-return" if self.settings.is_tuned else "a higher temperature"
            found.append(f"The agent carries almost no bits. Try {remedy}.")
        return found

    def _advice(self) -> str:
        settings, goal, best = self.settings, self.goal.value, self.best_possible
        if not settings.is_tuned:
            return "Try --min-return with no --algo or temperature, which tunes the temperature."
        if best is not None:
            if goal is not None and best >= goal:
                return (
                    f"The goal is too near the best return, {best:.4g}. Try a lower --min-return."
                )
            return f"The optimal policy scores {best:.4g}, so try a --min-return below that."
        if settings.steps is not None:
            return "Try more --steps, or leave them out to train until there is no more gain."
        return (
            "Try another --seed, a longer run with --steps, a longer horizon with "
            "--set gamma=0.999, or a lower --min-return."
        )
