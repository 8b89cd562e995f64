"""Exact soft value iteration, for games that publish their transition table."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import logsumexp

from mcg._errors import McgError, suggestion
from mcg.portable import Floats
from mcg.train._settings import SETTING_NAMES, Settings

_TOLERANCE = 1e-10


def soft_values(env: gym.Env[Any, Any], settings: Settings) -> Floats:
    """Return the optimal policy's logits, shape (states, actions).

    The policy maximises discounted reward plus `temperature` times entropy. As in Gymnasium's
    toy-text games, `env.unwrapped.P[state][action]` lists the outcomes as
    `(probability, next state, reward, ended)`. `settings.steps` limits the sweeps.
    """
    for key in settings.algorithm_options:
        raise McgError(
            f"value-iteration has no setting {key!r}{suggestion(key, list(SETTING_NAMES))}"
        )
    table = getattr(env.unwrapped, "P", None)
    if table is None or not isinstance(env.observation_space, gym.spaces.Discrete):
        raise McgError("value-iteration needs discrete observations and a transition table, env.P")
    if not isinstance(env.action_space, gym.spaces.Discrete):
        raise McgError("value-iteration needs Discrete actions, as the keys of env.P[state]")
    shape, first = (len(table), len(table[0])), int(env.action_space.start)
    outcomes = [
        (pair, *outcome)
        for pair, (state, action) in enumerate(np.ndindex(shape))
        for outcome in table[state][first + action]
    ]
    pairs, chances, successors, rewards, ended = map(np.array, zip(*outcomes, strict=True))
    rewards = np.where(rewards > 0, settings.gain_scale, 1) * rewards + ended * settings.end_reward

    values = np.zeros(shape[0])
    for _ in range(settings.steps):
        onward = np.where(ended, 0.0, settings.gamma * values[successors])
        logits = np.bincount(pairs, chances * (rewards / settings.temperature + onward))
        logits = logits.reshape(shape)
        values, earlier = logsumexp(logits, axis=1), values
        if np.allclose(values, earlier, rtol=_TOLERANCE, atol=_TOLERANCE):
            return logits - values[:, None]
    raise McgError(
        f"value iteration did not converge in {settings.steps} sweeps; raise steps or lower gamma"
    )
