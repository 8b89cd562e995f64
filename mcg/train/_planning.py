"""What can be known of a run without training: its settings, and for a table its exact outcome."""

from collections.abc import Sequence
from typing import Any

from mcg.envs import GameSpec
from mcg.train._choice import resolve_settings
from mcg.train._settings import Settings, defaults_for
from mcg.train.algorithms import Expectations, Table, has_true_table, hottest, scan
from mcg.train.running import describe

_POINTS_A_DECADE = 6  # Of the temperature, on an exact curve.


def planned_run(game: GameSpec, overrides: dict[str, Any]) -> dict[str, Any]:
    """Check a run's settings, and return them as its `agent.json` will hold them."""
    with game.make_env() as env:
        settings = resolve_settings(game.train, overrides, env, {})
    return describe(game, settings)


def exact_curve(
    game: GameSpec, goals: Sequence[float]
) -> tuple[list[dict[str, float]], dict[float, float]]:
    """Return the optimal policies' figures by temperature, and their bits a step at each goal.

    Both are empty if the game has no transition table. A goal that is out of reach is left out.
    """
    with game.make_env() as env:
        if not has_true_table(env):
            return [], {}
        own = game.train | game.train.get("value-iteration", {})
        sweeps = defaults_for(env.action_space)["value-iteration"]["steps"]
        settings = Settings("value-iteration", sweeps, gamma=own.get("gamma", Settings.gamma))
        table = Table(env)
        solutions = list(scan(table, settings, _POINTS_A_DECADE))
        at_goals = {}
        for goal in goals:

            def is_enough(exact: Expectations, goal: float = goal) -> bool:
                return exact.mean >= goal - 1e-9

            if any(is_enough(solution.exact) for solution in solutions):
                exact = hottest(table, settings, list(solutions), is_enough).exact
                at_goals[goal] = exact.bits / exact.steps
    curve = [
        {"temperature": temperature, "return": exact.mean, "bits_a_step": exact.bits / exact.steps}
        for temperature, _, exact in solutions
    ]
    return curve, at_goals
