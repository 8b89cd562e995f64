"""The learned baseline of Sokota et al. (2022), as a table: soft Q-learning against Bayes' rule.

The sender's values depend on the state and the message. After each episode, a receiver that knows
the sender's current policy, exploration included, guesses the likeliest message.
"""

from typing import Any, NamedTuple

import numba
import numpy as np


class Settings(NamedTuple):
    """How the sender learns. Values are in units of the best score, 1 + priority.

    Attributes:
        learning_rate: The share of its error that an update removes.
        temperature: The policy's at first. It falls geometrically, a hundredfold in all.
        exploration: The chance of a uniform action at first. It falls linearly to zero.
        first_value: What every action seems worth before it is tried.
    """

    learning_rate: float
    temperature: float
    exploration: float
    first_value: float


def learn(
    table: Any, messages: int, priority: float, episodes: int, settings: Settings, seed: int
) -> np.ndarray:
    """Train a sender of equally likely messages, and return its action for each state and message.

    Args:
        table: The `P` of a deterministic game that starts in state 0 and visits no state twice.
        messages: How many there are.
        priority: The reward for a right guess.
        episodes: How many to learn from.
        settings: See `Settings`.
        seed: Fixes the messages and the exploration.

    Returns:
        The greedy policy, of shape (states, messages).
    """
    _, successors, rewards, ends = np.array(table)[:, :, 0].transpose(2, 0, 1)
    game = successors.astype(np.int64), rewards / (1 + priority), ends.astype(bool)
    rng = np.random.default_rng(seed)
    values = settings.first_value + 1e-3 * rng.random((*rewards.shape, messages))  # No ties.
    _train(values, *game, priority / (1 + priority), episodes, Settings(*map(float, settings)), rng)
    return values.argmax(axis=1)


def guess(policy: np.ndarray, states: list[int], actions: list[int]) -> list[int]:
    """Apply Bayes' rule to a greedy policy: return the first message that explains every action."""
    return [int((policy[states] == np.array(actions)[:, None]).all(axis=0).argmax())]


@numba.njit
def _train(
    values: np.ndarray,
    successors: np.ndarray,
    rewards: np.ndarray,
    ends: np.ndarray,
    bonus: float,
    episodes: int,
    settings: Settings,
    rng: np.random.Generator,
) -> None:
    states, actions, messages = values.shape
    policy, path = np.empty_like(values), np.empty((states, 2), np.int64)
    posterior = np.empty(messages)
    for episode in range(episodes):
        if episode % (episodes // 100) == 0:  # The schedules move in steps, as each costs a sweep.
            temperature = settings.temperature * 0.01 ** (episode / episodes)
            exploration = settings.exploration * (1 - episode / episodes)
            for state, message in np.ndindex(states, messages):
                _soften(values, policy, state, message, temperature, exploration)

        message, state, steps, over = int(rng.random() * messages), 0, 0, False
        posterior[:] = 1.0
        while not over:
            action, remaining = 0, rng.random() - policy[state, 0, message]
            while remaining > 0 and action < actions - 1:
                action += 1
                remaining -= policy[state, action, message]
            for other in range(messages):
                posterior[other] *= policy[state, action, other]
            path[steps, 0], path[steps, 1] = state, action
            state, over, steps = successors[state, action], ends[state, action], steps + 1

        onward = bonus * _is_first_maximum(posterior, message)
        for step in range(steps - 1, -1, -1):  # Backward, so that the guess reaches every step.
            state, action = path[step, 0], path[step, 1]
            error = rewards[state, action] + onward - values[state, action, message]
            values[state, action, message] += settings.learning_rate * error
            onward = _soften(values, policy, state, message, temperature, exploration)


@numba.njit
def _soften(
    values: np.ndarray,
    policy: np.ndarray,
    state: int,
    message: int,
    temperature: float,
    exploration: float,
) -> float:
    """Set the policy for one state and message from its values, and return the soft value."""
    own, chances = values[state, :, message], policy[state, :, message]
    best, total = own.max(), 0.0
    for action in range(len(own)):
        # Without the floor, a posterior would sink into subnormal numbers, which are slow.
        chances[action] = np.exp(max((own[action] - best) / temperature, -30.0))
        total += chances[action]
    for action in range(len(own)):
        chances[action] = (1 - exploration) * chances[action] / total + exploration / len(own)
    return best + temperature * np.log(total)


@numba.njit
def _is_first_maximum(posterior: np.ndarray, message: int) -> bool:
    """Say whether `posterior.argmax() == message`, in a loop that the compiler can vectorise."""
    own, rivals = posterior[message], 0
    for other in range(len(posterior)):
        rivals += (posterior[other] > own) | ((posterior[other] == own) & (other < message))
    return rivals == 0
