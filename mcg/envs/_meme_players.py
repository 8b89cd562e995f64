"""MEME's sender and receiver, as players that follow an episode's record."""

from collections import deque
from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.coupling import Belief, CouplerConfig, MessageSpace, allows
from mcg.envs._rollout import snapshot
from mcg.meme import Sender, channels

# A receiver looks whether its guess is certain after every so many steps.
_STEPS_PER_LOOK = 16


class MemeSender:
    """Follows one episode's record, so that its user need not report what was executed."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._steps = 0
        self._action: Any = None

    def action(self, states: list[Any], actions: list[Any]) -> Any:
        """Return the action for the last state. Asking twice gives the same one."""
        if len(actions) > self._steps:
            raise McgError(
                f"MEME's sender must play every step of an episode, and missed step {self._steps}"
            )
        if len(actions) == self._steps:
            if actions:
                self._sender.observe(snapshot(states[-2]), actions[-1])
            self._action = self._sender.act(snapshot(states[-1]))
            self._steps += 1
        return snapshot(self._action)


class MemeReceiver:
    """Reads one episode's record, as far as it goes whenever it is asked."""

    def __init__(self, agent: Agent, config: CouplerConfig, space: MessageSpace) -> None:
        self._agent, self._noise = agent, config.noise
        self._decoder = config.decoder(space)
        self._is_custom = bool(config.custom)  # A user's decoder is shown every step.
        self._hidden: Any = None  # The agent's hidden state.
        self._steps = 0  # How many the agent has been asked about.
        self._unread: deque[tuple[Floats, int]] = deque()  # Channels and symbols not yet decoded.

    def belief(self, states: list[Any], actions: list[Any]) -> Belief:
        """Return the posterior after `actions`, each taken in the state of the same index."""
        self.ask_agent(states, actions, len(actions))
        while self._unread:
            self._read_symbol()
        return self._decoder.belief()

    def guess(self, states: list[Any], actions: list[Any], length: int) -> list[int]:
        """Return the likeliest message of `length` symbols. Reading stops once that is certain."""
        while self._steps < len(actions) and not self._is_custom:
            self.ask_agent(states, actions, min(self._steps + _STEPS_PER_LOOK, len(actions)))
            while self._unread:
                self._read_symbol()
            certain = self._decoder.certain()
            if len(certain) == length:
                return certain
        return self.belief(states, actions).draw(None)[0]

    def settle(self, states: list[Any], actions: list[Any], message: list[int]) -> list[int] | None:
        """Read only until it is certain whether the guess will be `message`.

        Returns:
            The guess's first symbols, which equal `message` exactly if the whole guess does. None
            if the record ends first.
        """
        while self._unread or self._steps < len(actions):
            if not self._unread:
                self.ask_agent(states, actions, self._steps + 1)
                continue
            self._read_symbol()
            certain = self._decoder.certain()
            if len(certain) == len(message) or certain != message[: len(certain)]:
                return certain
        return None

    def ask_agent(self, states: list[Any], actions: list[Any], steps: int) -> None:
        """Get the policy for the first `steps` steps. Nothing else calls the agent."""
        for step in range(self._steps, steps):
            policy, self._hidden = self._agent.policy_at(states[step], self._hidden)
            self._unread += zip(channels(policy), policy.to_symbols(actions[step]), strict=True)
            self._steps += 1

    def _read_symbol(self) -> None:
        channel, symbol = self._unread.popleft()
        # Another sender may do what the policy never would. That tells MEME nothing.
        if allows(channel, symbol, self._noise):
            self._decoder.observe(channel, symbol)


class PendingGuess:
    """The guess at a finished episode's `message`, worked out no further than it is needed."""

    def __init__(
        self, receiver: MemeReceiver, states: list[Any], actions: list[Any], message: np.ndarray
    ) -> None:
        self.message = message  # Shape (length,).
        self._receiver, self._record = receiver, (states, actions)
        self._guess: list[int] | None = None

    def ask_agent(self) -> None:
        """Do all the work that needs the agent."""
        self._receiver.ask_agent(*self._record, len(self._record[1]))

    def whole(self) -> list[int]:
        """Return the guess."""
        if self._guess is None:
            self._guess = self._receiver.guess(*self._record, len(self.message))
        return self._guess

    def decisive_part(self) -> list[int]:
        """Return enough of the guess to tell whether it is the message."""
        return self._receiver.settle(*self._record, self.message.tolist()) or self.whole()
