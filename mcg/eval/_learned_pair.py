"""The learned baseline of Sokota et al. (2022), as a table: soft Q-learning against Bayes' rule.

The sender's values depend on the state and the message. After each episode, a receiver that knows
the sender's current policy, exploration included, guesses the likeliest message.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import Floats, Ints, checked_seed, kernel
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.envs import GameSpec, game_or_function

_EPISODES_A_MESSAGE = 2000  # The default length of training.
_EPISODES_A_START = 100  # It is longer if each start would get fewer than this for a message.
_DISCOUNT = 0.99  # Where play can go round in circles, which would otherwise cost nothing.
_MAX_MESSAGES = 2**12  # Training takes time in proportion to their square.
_MAX_VALUES = 2**26  # One for each state, action and message.
_STARTS = 1000  # This many resets stand for the distribution of starts.


@dataclass(frozen=True, eq=False)
class LearnedPair:
    """A greedy sender, which is called on a coding game's observation, and its receiver.

    Attributes:
        policy: The action for each state and message, of shape (states, messages).
        actions: How many the game has.
    """

    policy: Ints
    actions: int

    def __call__(self, observation: Mapping[str, Any]) -> int:
        """Return the sender's action."""
        return int(self.policy[observation["state"], observation["message"][0]])

    def receiver(self, observations: Sequence[int], actions: Sequence[int]) -> list[int]:
        """Guess the first message that explains the most actions, as Bayes' rule does."""
        return [int(self._matches(observations, actions).sum(axis=0).argmax())]

    def posterior(
        self, observations: Sequence[int], actions: Sequence[int], noise: float = 0.0
    ) -> Floats:
        """Return each message's probability after an episode under actuator noise."""
        misses = (~self._matches(observations, actions)).sum(axis=0)
        floor = noise / self.actions
        masses = (floor / (1 - noise + floor)) ** (misses - misses.min())
        return masses / masses.sum()

    def _matches(self, observations: Sequence[int], actions: Sequence[int]) -> np.ndarray:
        return self.policy[list(observations)] == np.array(actions)[:, None]


def learned_pair(
    game: PathLike | GameSpec | Callable[[], gym.Env[Any, Any]],
    messages: int,
    *,
    priority: float = 1.0,
    episodes: int | None = None,
    learning_rate: float = 1.0,
    temperature: float = 0.01,
    exploration: float = 0.0,
    first_value: float = 1.0,
    seed: int = 0,
) -> LearnedPair:
    """Train the baseline of Sokota et al. (2022): a sender that learns to signal, and its receiver.

    The result goes into `sweep(senders=[...], prior=messages)`. Its `receiver` is also one for a
    coding game. Values are in units of the largest reward plus `priority`. They are discounted by
    0.99 a step if the table does not end every episode, and otherwise not at all.

    Args:
        game: As for `sweep`. It needs a deterministic transition table `P`, as CodeGrid has.
        messages: How many equally likely ones there are.
        priority: The reward for a right guess.
        episodes: How many to learn from, by default 2,000 for each message, or 100 for each
            message and start if that is more.
        learning_rate: The share of its error that an update removes.
        temperature: The policy's at first. It falls geometrically, a hundredfold in all.
        exploration: The chance of a uniform action at first. It falls linearly to zero.
        first_value: What every action seems worth before it is tried.
        seed: Fixes the messages and the exploration.
    """
    if not 1 <= messages <= _MAX_MESSAGES:
        raise McgError(f"the learned pair takes 1 to {_MAX_MESSAGES:,} messages, not {messages:,}")
    are_shares = 0 < learning_rate <= 1 and 0 <= exploration <= 1
    is_long_enough = episodes is None or episodes >= 1
    if not (are_shares and is_long_enough and temperature > 0 and priority >= 0):
        raise McgError(
            "the learned pair needs episodes and temperature above 0, a priority from 0, a "
            "learning_rate above 0 up to 1, and exploration from 0 to 1"
        )
    with game_or_function(game).make_env() as env:
        successors, rewards, ends = _table_of(env, messages)
        starts = np.array([env.reset(seed=0 if n == 0 else None)[0] for n in range(_STARTS)])
        horizon = (env.spec and env.spec.max_episode_steps) or len(rewards)
    starts = starts[:1] if (starts == starts[0]).all() else starts
    episodes = episodes or messages * max(_EPISODES_A_MESSAGE, _EPISODES_A_START * len(set(starts)))
    unit = (max(rewards.max(), 0.0) + priority) or 1.0
    rng = np.random.default_rng(checked_seed(seed))
    values = first_value + 1e-3 * rng.random((*rewards.shape, messages))  # No ties.
    table = successors.astype(np.int64), rewards / unit, ends.astype(bool), starts.astype(np.int64)
    schedule = float(learning_rate), float(temperature), float(exploration)
    discount = 1.0 if _always_ends(table[0], table[2], starts, horizon) else _DISCOUNT
    _train(values, *table, horizon, discount, priority / unit, episodes, *schedule, rng)
    return LearnedPair(values.argmax(axis=1), rewards.shape[1])


def _table_of(env: gym.Env[Any, Any], messages: int) -> Floats:
    """Return the next states, the rewards and the ends, of shape (3, states, actions)."""
    table, spaces = getattr(env.unwrapped, "P", None), (env.observation_space, env.action_space)
    sizes = [int(it.n) for it in spaces if isinstance(it, gym.spaces.Discrete) and not it.start]
    is_bare = spaces == (env.unwrapped.observation_space, env.unwrapped.action_space)
    if not (isinstance(table, Mapping | list) and len(sizes) == 2 and is_bare):
        raise McgError("the learned pair needs a game with a transition table, such as CodeGrid")
    if sizes[0] * sizes[1] * messages > _MAX_VALUES:
        raise McgError(f"the learned pair's table would have over {_MAX_VALUES:,} values")
    outcomes = [
        {tuple(rest) for chance, *rest in table[state][action] if chance}
        for state, action in np.ndindex(*sizes)
    ]
    if any(len(each) != 1 for each in outcomes):
        raise McgError("the learned pair needs a game in which each action has one outcome")
    return np.array([each.pop() for each in outcomes], np.float64).T.reshape(3, *sizes)


def _always_ends(successors: Ints, ends: np.ndarray, states: Ints, horizon: int) -> bool:
    """Say whether the table ends every episode from these states within `horizon` steps."""
    for _ in range(min(horizon, len(ends))):
        states = np.unique(successors[states][~ends[states]])
    return not len(states)


@kernel
def _train(
    values: np.ndarray,
    successors: np.ndarray,
    rewards: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray,
    horizon: int,
    discount: float,
    bonus: float,
    episodes: int,
    learning_rate: float,
    first_temperature: float,
    first_exploration: float,
    rng: np.random.Generator,
) -> None:
    states, actions, messages = values.shape
    policy, path = np.empty_like(values), np.empty((horizon, 2), np.int64)
    posterior = np.empty(messages)
    for episode in range(episodes):
        if episode % max(episodes // 100, 1) == 0:  # Each move of the schedules costs a sweep.
            temperature = first_temperature * 0.01 ** (episode / episodes)
            exploration = first_exploration * (1 - episode / episodes)
            for state, message in np.ndindex(states, messages):
                _soften(values, policy, state, message, temperature, exploration)

        message, steps, over = int(rng.random() * messages), 0, False
        state = starts[int(rng.random() * len(starts)) if len(starts) > 1 else 0]
        posterior[:] = 1.0
        while not over and steps < horizon:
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
            values[state, action, message] += learning_rate * error
            onward = discount * _soften(values, policy, state, message, temperature, exploration)


@kernel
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


@kernel
def _is_first_maximum(posterior: np.ndarray, message: int) -> bool:
    """Say whether `posterior.argmax() == message`, in a loop that the compiler can vectorise."""
    own, rivals = posterior[message], 0
    for other in range(len(posterior)):
        rivals += (posterior[other] > own) | ((posterior[other] == own) & (other < message))
    return rivals == 0
