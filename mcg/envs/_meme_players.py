"""MEME's sender and receiver, as players that follow an episode's record."""

from collections import deque
from typing import Any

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
