"""MEME's sender and receiver, as players that follow an episode's record."""

import copy
from typing import Any

from mcg._errors import McgError
from mcg.agents import Agent
from mcg.coupling import Belief, CouplerConfig, MessageSpace, allows
from mcg.meme import Sender, channels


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
                self._sender.observe(copy.deepcopy(states[-2]), actions[-1])
            self._action = self._sender.act(copy.deepcopy(states[-1]))
            self._steps += 1
        return copy.deepcopy(self._action)


class MemeReceiver:
    """Reads one episode's record, as far as it goes whenever it is asked."""

    def __init__(self, agent: Agent, config: CouplerConfig, space: MessageSpace) -> None:
        self._agent, self._noise = agent, config.noise
        self._decoder = config.decoder(space)
        self._hidden: Any = None
        self._steps = 0

    def belief(self, states: list[Any], actions: list[Any]) -> Belief:
        """Return the posterior after `actions`, each taken in the state of the same index."""
        for state, action in zip(states[self._steps :], actions[self._steps :], strict=False):
            policy, self._hidden = self._agent.policy_at(state, self._hidden)
            for channel, symbol in zip(channels(policy), policy.to_symbols(action), strict=True):
                # Another sender may do what the policy never would. That tells MEME nothing.
                if allows(channel, symbol, self._noise):
                    self._decoder.observe(channel, symbol)
            self._steps += 1
        return self._decoder.belief()
