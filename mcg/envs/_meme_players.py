"""MEME's sender and receiver, for the episode that a referee is running."""

import copy
from typing import Any

import gymnasium as gym

from mcg._errors import McgError
from mcg.agents import Agent
from mcg.coupling import Belief, CouplerConfig, CouplerLike, MessageSpace, allows
from mcg.envs._referee import Referee
from mcg.envs._setup import GameSetup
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


def with_agent(env: gym.Env, agent: Any, temperature: float | None) -> tuple[Agent | None, gym.Env]:
    """Load an agent, if there is one, and return it with the environment that it plays."""
    if agent is None:
        return None, env
    loaded = GameSetup(env, agent, temperature).agent
    return loaded, loaded.wrap(env)


class MemePlayers:
    """Makes MEME's two sides, once an episode has begun. Without an `agent` it makes neither."""

    def __init__(
        self, referee: Referee, agent: Agent | None, coupler: CouplerLike, noise: float
    ) -> None:
        self._referee, self._agent = referee, agent
        self._config = CouplerConfig(coupler, noise=noise)

    def sender(self) -> Sender:
        """Return a sender of the episode's message."""
        return Sender(*self._shared("sender"), self._referee.message.tolist())

    def receiver(self) -> MemeReceiver:
        """Return a receiver that has read nothing yet."""
        return MemeReceiver(*self._shared("receiver"))

    def _shared(self, seat: str) -> tuple[Agent, CouplerConfig, MessageSpace]:
        referee = self._referee
        if self._agent is None or not len(referee.message):
            raise McgError(f"MEME's {seat} needs an agent=, and an episode that has been reset")
        return self._agent, self._config.seeded(referee.shared_seed), MessageSpace.of(referee.prior)
