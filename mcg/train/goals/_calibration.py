"""Confirming a goal on fresh episodes, and trimming the policy's entropy to it.

The policy that training keeps was picked on noisy returns, so it may be a little too hot or too
cold. Dividing its logits by a factor near 1 corrects that, and costs almost no bits.
"""

from dataclasses import replace
from typing import Any

import gymnasium as gym

from mcg.agents import Gaussian, NetworkAgent
from mcg.train.goals._goal import CONFIRMATION, STANDARD_ERRORS, Goal, margin
from mcg.train.goals._measurement import Measurement, sampled_play

_HOTTER = (1.06, 1.15, 1.3, 1.6, 2.5, 5.0)  # Tried in turn, for as long as the goal is met.
_COLDER = (0.95, 0.88, 0.78, 0.62, 0.4, 0.15)  # Tried in turn, until it is.
_FEWEST_EPISODES = 20  # On which a policy can be rejected.
# It is rejected once it is so many standard errors short of passing. This is wide, since the test
# is repeated, and every factor plays the same seeds: one unlucky start would reject them all.
_REJECTION_ERRORS = 3.0


def calibrate(
    agent: NetworkAgent, env: gym.Env[Any, Any], goal: Goal, first_seed: int
) -> NetworkAgent:
    """Return the hottest version of an agent that is confirmed to meet the goal.

    If none is, return the hottest that stays near the best of them.
    """
    assert goal.value is not None
    trials = {1.0: _trial(agent, env, goal.value, first_seed)}
    if _passes(trials[1.0], goal.value):
        # A wider Gaussian carries no more bits, since it has the same number of bins.
        for factor in () if isinstance(agent.distribution, Gaussian) else _HOTTER:
            trials[factor] = _trial(_scaled(agent, factor), env, goal.value, first_seed)
            if not _passes(trials[factor], goal.value):
                break
    else:
        for factor in _COLDER:
            trials[factor] = _trial(_scaled(agent, factor), env, goal.value, first_seed)
            if _passes(trials[factor], goal.value):
                break
    passed = [factor for factor, trial in trials.items() if _passes(trial, goal.value)]
    return _scaled(agent, max(passed or _near_the_best(trials, goal)))


def _trial(agent: NetworkAgent, env: gym.Env[Any, Any], goal: float, seed: int) -> Measurement:
    """Play the confirmation's episodes, or fewer if the agent is clearly going to fail."""
    trial = Measurement()
    for episode in sampled_play(agent, env, seed):
        trial.add(episode)
        if trial.spends(CONFIRMATION):
            break
        if trial.games % _FEWEST_EPISODES == 0:
            needed = goal + margin(trial.std, trial.steps / trial.games)
            if trial.mean + _REJECTION_ERRORS * trial.error < needed:
                break
    return trial


def _passes(trial: Measurement, goal: float) -> bool:
    return trial.spends(CONFIRMATION) and trial.mean - STANDARD_ERRORS * trial.error >= goal


def _near_the_best(trials: dict[float, Measurement], goal: Goal) -> list[float]:
    """Compare on the seeds that all have played. A goal that is within reach comes before bits."""
    games = min(trial.games for trial in trials.values())
    means = {factor: sum(trial.returns[:games]) / games for factor, trial in trials.items()}
    best = max(means, key=lambda factor: means[factor])
    assert goal.value is not None
    least = means[best] if means[best] >= goal.value else goal.near(means[best], trials[best].std)
    return [factor for factor, mean in means.items() if mean >= least]


def _scaled(agent: NetworkAgent, factor: float) -> NetworkAgent:
    distribution = replace(agent.distribution, temperature=agent.temperature * factor)
    return NetworkAgent(agent.name, agent.network, distribution)
