"""A policy that a kernel can ask, with the same bits as the agent gives."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mcg._portable import Floats, Ints, kernel, snapped_softmax_into
from mcg.agents._agent import Agent, NetworkAgent
from mcg.agents._distributions import Categorical, _drop_rare_actions
from mcg.agents._networks import MLP, _forward

_MAX_TABULATED_STATES = 2**12


class CompiledPolicy(NamedTuple):
    """A table with a row for each state or, if that is empty, an MLP and its softmax."""

    table: Floats  # Shape (states, actions).
    first_state: int = 0
    weights: NDArray[np.float32] = np.empty(0, np.float32)  # This and the next two are `packed`.
    widths: Ints = np.empty(0, np.int64)
    activations: Ints = np.empty(0, np.int64)
    temperature: float = 1.0
    min_probability: float = -1.0  # Below zero for None.


def compiled_policy(agent: Agent, observations: gym.Space[Any]) -> CompiledPolicy | None:
    """Return an agent's policy for `policy_in`, if it has no memory and one discrete action."""
    if not isinstance(agent, NetworkAgent) or not isinstance(network := agent.network, MLP):
        return None
    choice = agent.distribution
    if not isinstance(choice, Categorical) or not choice.actions.is_plain:
        return None
    if isinstance(observations, gym.spaces.Discrete) and observations.n <= _MAX_TABULATED_STATES:
        states = range(observations.start, observations.start + observations.n)
        return CompiledPolicy(np.array(list(map(agent.probabilities, states))), states.start)
    packed = network.packed()
    if not isinstance(observations, gym.spaces.Box) or packed is None:
        return None
    least = -1.0 if choice.min_probability is None else choice.min_probability
    return CompiledPolicy(np.empty((0, 0)), 0, *packed, float(choice.temperature), least)


@kernel
def policy_in(policy: CompiledPolicy, observation: NDArray[Any], masses: Floats) -> None:
    """Write the policy at a flat observation into `masses`. A faulty observation gives NaN."""
    if len(policy.table):
        state = np.int64(observation[0]) - policy.first_state
        is_known = 0 <= state < len(policy.table)
        for action in range(len(masses)):
            masses[action] = policy.table[state, action] if is_known else np.nan
        return
    values = np.empty(len(observation))
    for index in range(len(values)):
        values[index] = observation[index]
    logits = _forward(policy.weights, policy.widths, policy.activations, None, values)[1]
    for action in range(len(logits)):
        logits[action] /= policy.temperature
    snapped_softmax_into(logits, masses)
    if policy.min_probability >= 0.0:
        _drop_rare_actions(masses, policy.min_probability)
