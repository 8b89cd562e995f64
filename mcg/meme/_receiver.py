"""The receiver of MEME (maximum entropy, minimum entropy; Sokota et al., 2022).

At each step it computes the same policy and the same coupling as the sender did, and updates its
posterior over messages on what it sees.
"""

from collections import deque
from typing import Any, Generic, Protocol, TypeVar

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.codes import Code, Guess, VerifyingDecoder
from mcg.coupling import CouplerConfig, Seen
from mcg.meme._channel import Channel


class _Decoder(Protocol):
    def observe(self, channel: Floats, seen: Seen, /) -> None: ...


_AnyDecoder = TypeVar("_AnyDecoder", bound=_Decoder)


class Observer(Generic[_AnyDecoder]):
    """Shows a game's steps to a decoder. Asking the agent and decoding can be done apart.

    Args:
        agent: The sender's.
        decoder: Holds the posterior.
        channel: The sender's.
        strict: Refuse a step that the policy cannot have led to. Otherwise it is taken for that of
            another kind of sender, which tells MEME nothing.

    Attributes:
        steps: How many the agent has been asked about.
    """

    def __init__(
        self, agent: Agent, decoder: _AnyDecoder, channel: Channel, strict: bool = False
    ) -> None:
        self.decoder = decoder
        self.steps = 0
        self._agent, self._channel, self._strict = agent, channel, strict
        self._state: Any = None  # The agent's hidden state.
        self._unread: deque[tuple[Floats, Seen]] = deque()

    def observe(
        self,
        observation: Any,
        action: Any = None,
        *,
        next_observation: Any = None,
        episode_start: bool | None = None,
        action_mask: Any = None,
    ) -> None:
        """Update on a step.

        Args:
            observation: As the sender was given it.
            action: The executed one. With states only it is not looked at.
            next_observation: The one that followed, which is needed with states only.
            episode_start: As the sender was given it.
            action_mask: Likewise.
        """
        try:
            observation = self._agent.observed(observation, episode_start, action_mask)
            steps = self._ask(observation, action, next_observation, episode_start)
        except McgError as error:
            raise McgError(f"step {self.steps}: {error}") from error
        while self._unread:
            self.read()
        for masses, seen in steps:
            self.decoder.observe(masses, seen)

    def look(
        self,
        observation: Any,
        action: Any,
        *,
        next_observation: Any = None,
        episode_start: bool | None = None,
    ) -> None:
        """Ask the agent about a step, and leave its symbols for `read`.

        :meta private:
        """
        self._unread += self._ask(observation, action, next_observation, episode_start)

    def read(self) -> bool:
        """Decode one symbol that `look` has left, and say whether there was one.

        :meta private:
        """
        if not self._unread:
            return False
        self.decoder.observe(*self._unread.popleft())
        return True

    def _ask(
        self, observation: Any, action: Any, following: Any, start: bool | None
    ) -> list[tuple[Floats, Seen]]:
        channel = self._channel
        policy, state = self._agent.policy_at(observation, None if start else self._state)
        # A referee, which is not strict, knows the action and has the dynamics checked against it.
        action = None if self._strict and channel.dynamics else action
        steps = channel.show(policy, observation, action, following)
        if self._strict:
            channel.check(steps, action)
        else:
            steps = [step for step in steps if channel.allows(*step)]
        self._state = state
        self.steps += 1
        return steps


class Receiver(Observer[VerifyingDecoder]):
    """Reads a message from a game's steps. Get one from a game."""

    def __init__(self, agent: Agent, coupler: CouplerConfig, code: Code, channel: Channel) -> None:
        super().__init__(agent, VerifyingDecoder(code, coupler), channel, strict=True)

    def guess(self) -> Guess:
        """Return the best message so far, its probability, and whether it is verified."""
        return self.decoder.guess()
