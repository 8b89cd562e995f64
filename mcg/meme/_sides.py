"""The sender and the receiver of MEME (maximum entropy, minimum entropy; Sokota et al., 2022).

At each step both sides ask the agent for its policy, and couple that with their shared posterior
over messages. The sender draws the action given its message, and the receiver updates on that
action. Over the prior's messages, actions follow the policy, so the expected return is unchanged.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcg._portable import Floats, Keystream
from mcg._utils.errors import McgError
from mcg.agents import Agent, StepPolicy
from mcg.codes import Code, Guess, VerifyingDecoder
from mcg.coupling import CouplerConfig, MessageSpace, allows, as_distribution

_POLICY = "the agent's policy"  # What an error calls it.


def channels(policy: StepPolicy) -> list[Floats]:
    """Return the policy as one checked distribution for each dimension of the action."""
    masses = policy.probabilities
    if masses.ndim != 2:
        return [as_distribution(masses, _POLICY)]
    return [as_distribution(row, _POLICY) for row in masses]


def _possible_steps(policy: StepPolicy, action: Any, noise: float) -> list[tuple[Floats, int]]:
    """Return each dimension's channel and symbol, or refuse an action that cannot happen."""
    steps = list(zip(channels(policy), policy.to_symbols(action), strict=True))
    if not all(allows(channel, symbol, noise) for channel, symbol in steps):
        raise McgError(f"the action {action} is impossible: the agent never takes it there")
    return steps


class Sender:
    """Plays by the policy, and lets the message decide among its actions. Get one from a game.

    Attributes:
        bits: The information of the actions so far, which is the most that they could carry.
        choice_bits: That of the chosen actions, to which noise adds nothing.
    """

    def __init__(
        self, agent: Agent, coupler: CouplerConfig, space: MessageSpace, message: Sequence[int]
    ) -> None:
        self.bits = 0.0
        self.choice_bits = 0.0
        self._agent = agent
        self._noise = coupler.noise
        private = Keystream(coupler.seed, "sender")
        self._encoder = coupler.encoder(space, message, private.random)
        self._rng = np.random.default_rng(private.word(0))
        self._awaits_outcome = False  # Under noise, from `act` until `observe`.
        self._done: bool | None = None  # None until the encoder is first asked.
        self._policy: StepPolicy | None = None  # That of the last step.
        self._state: Any = None  # The agent's hidden state.
        self._last_symbols: list[int] | None = None

    @property
    def done(self) -> bool:
        """Whether a receiver that saw every step has the message. Play may go on."""
        if self._done is None:
            self._done = self._encoder.delivered()
        return self._done

    def act(
        self, observation: Any, *, episode_start: bool | None = None, action_mask: Any = None
    ) -> Any:
        """Return the next action. It must be played, and shown to the receiver.

        Args:
            observation: The environment's, inside the agent's wrappers.
            episode_start: Whether the environment was just reset. A recurrent agent needs it.
            action_mask: For an agent with masks, unless the observation holds it already.
        """
        observation = self._agent.observed(observation, bool(episode_start), action_mask)
        if self._awaits_outcome:
            raise McgError("under noise, call observe() with the executed action after each act()")
        policy, state = self._agent.policy_at(observation, None if episode_start else self._state)
        self._policy = policy
        symbols = []
        for channel in channels(policy):
            symbols.append(self._encoder.send(channel))
            self.choice_bits -= math.log2(channel.item(symbols[-1]))
            if not self._noise:  # Delivery is checked after every symbol, as the receiver does.
                self.bits = self.choice_bits
                self._done = self._encoder.delivered()
        self._awaits_outcome = self._noise > 0
        self._last_symbols, self._state = symbols, state
        return policy.to_action(symbols, self._rng)

    def observe(self, observation: Any, action: Any) -> None:
        """Take note of the executed action. Only a game with noise needs this."""
        if self._policy and self._awaits_outcome:
            for channel, symbol in _possible_steps(self._policy, action, self._noise):
                self._encoder.observe(channel, symbol)
                noise = self._noise
                self.bits -= math.log2((1 - noise) * channel.item(symbol) + noise / len(channel))
                self._done = self._encoder.delivered()
            self._awaits_outcome = False
        elif not self._policy or self._policy.to_symbols(action) != self._last_symbols:
            raise McgError("that is not the action that was chosen; give the game its noise=")


class Receiver:
    """Reads a message from observations and actions. Get one from a game."""

    def __init__(self, agent: Agent, coupler: CouplerConfig, code: Code) -> None:
        self._agent = agent
        self._noise = coupler.noise
        self._steps = 0
        self._state: Any = None
        self._decoder = VerifyingDecoder(code, coupler)

    def observe(
        self,
        observation: Any,
        action: Any,
        *,
        episode_start: bool | None = None,
        action_mask: Any = None,
    ) -> None:
        """Update on an executed action. The other arguments are those that the sender was given."""
        try:
            observation = self._agent.observed(observation, episode_start, action_mask)
            policy, state = self._agent.policy_at(
                observation, None if episode_start else self._state
            )
            steps = _possible_steps(policy, action, self._noise)
        except McgError as error:
            raise McgError(f"step {self._steps}: {error}") from error
        for channel, symbol in steps:
            self._decoder.observe(channel, symbol)
        self._steps += 1
        self._state = state

    @property
    def rejected(self) -> int:
        """How many whole messages have failed their check.

        :meta private:
        """
        return self._decoder.rejected

    def guess(self) -> Guess:
        """Return the best message so far, its probability, and whether it is verified."""
        return self._decoder.guess()
