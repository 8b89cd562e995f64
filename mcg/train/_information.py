"""What a policy's choice tells a receiver in each state of a table, and the best such policy.

A receiver that sees the chosen action learns the policy's entropy. One that sees something else,
such as the next state, learns the mutual information between the two. The best policy then comes
from the iteration of Blahut (1972) and Arimoto (1972), with a reward for each action.
"""

import math

import numpy as np

from mcg._portable import Floats, kernel

_MOST_ROUNDS = 2000  # Of Blahut and Arimoto's iteration, for one state.
_TOLERANCE = 1e-7  # Nats by which a state's policy may fall short of its best.
_REVIVAL = -12.0  # Each action starts with this log probability or more, so that it can come back.
_NEVER = -600.0  # A log probability that is as good as none, and does not underflow.
_LEAST_CONTRACTION = 1e-4


def noise_channel(actions: int, noise: float) -> Floats:
    """Return the likelihoods of the executed action in any state: (1, actions, actions)."""
    return ((1 - noise) * np.eye(actions) + noise / actions)[None]


def information(policy: Floats, likelihoods: Floats | None) -> Floats:
    """Return the nats that a step carries in each state.

    Args:
        policy: Shape (states, actions).
        likelihoods: Of what is seen, shape (states, actions, outcomes). None if it is the action.
    """
    if likelihoods is None:
        return _surprise(policy).sum(axis=1)
    seen = np.einsum("sa,sak->sk", policy, likelihoods)
    doubt = (policy * _surprise(likelihoods).sum(axis=2)).sum(axis=1)
    return np.maximum(_surprise(seen).sum(axis=1) - doubt, 0.0)


def _surprise(chances: Floats) -> Floats:
    return -chances * np.log(np.where(chances > 0, chances, 1.0))


def best_response(rewards: Floats, likelihoods: Floats | None, start: Floats) -> Floats:
    """Return the log policy with the most information plus mean reward in each state.

    `rewards` is in nats, and -inf for a masked action. It has shape (states, actions), as have the
    result and the log policy `start`.
    """
    if likelihoods is None:
        return rewards - np.logaddexp.reduce(rewards, axis=1, keepdims=True)
    logits = _blahut_arimoto(rewards, likelihoods, np.maximum(start, _REVIVAL))
    return np.where(np.isfinite(rewards), logits, -np.inf)


@kernel
def _blahut_arimoto(rewards: Floats, likelihoods: Floats, logits: Floats) -> Floats:
    """Raise `logits` in place. An action's bonus is its outcomes' KL divergence from the mean."""
    states, actions, outcomes = likelihoods.shape
    gains, own, log_seen = np.empty(actions), np.empty(actions), np.empty(outcomes)
    for state in range(states):
        rows, row = likelihoods[state], logits[state]
        # A channel that contracts divergences by some factor allows a step of its inverse.
        contraction = 1.0
        own[:] = rewards[state]
        for outcome in range(outcomes):
            least = 1.0
            for action in range(actions):
                chance = rows[action, outcome]
                least = min(least, chance)
                own[action] += chance * math.log(chance) if chance > 0 else 0.0
            contraction -= least
        for done in range(_MOST_ROUNDS + 1):
            top, whole = row.max(), 0.0
            for action in range(actions):
                whole += math.exp(row[action] - top)
            log_seen[:] = 1e-300
            for action in range(actions):
                row[action] = max(row[action] - top - math.log(whole), _NEVER)
                mass = math.exp(row[action])
                for outcome in range(outcomes):
                    log_seen[outcome] += mass * rows[action, outcome]
            for outcome in range(outcomes):
                log_seen[outcome] = math.log(log_seen[outcome])
            for action in range(actions):
                gains[action] = own[action]
                for outcome in range(outcomes):
                    gains[action] -= rows[action, outcome] * log_seen[outcome]
            best, shortfall = gains.max(), 0.0
            for action in range(actions):
                gains[action] = max(gains[action] - best, _NEVER)
                shortfall -= math.exp(row[action]) * gains[action]
            if done == _MOST_ROUNDS or (done > 0 and shortfall < _TOLERANCE):
                break
            for action in range(actions):
                row[action] += gains[action] / max(contraction, _LEAST_CONTRACTION)
    return logits
