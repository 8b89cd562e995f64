"""A sender that keeps its steps, so that they can be saved as a trajectory.

A receiver must get the same probabilities from the stored observations as the sender did. So each
step's policy leaves a checksum, and the agent is asked again before a trajectory is handed out.
"""

import zlib
from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from mcg._utils.errors import McgError
from mcg.agents import Agent, StepPolicy
from mcg.coupling import CouplerConfig, MessageSpace
from mcg.meme._predict import ModelInterface
from mcg.meme._sides import Sender
from mcg.meme.trajectories import Header, Recorder, Trajectory, from_row

# So many steps are asked about again, if the agent has no state and saw the stored observations.
_SPOT_CHECKS = 8


class RecordingSender(Sender, ModelInterface):
    """A `Sender` that can save its steps. Get one from `Game.sender`."""

    def __init__(
        self,
        agent: Agent,
        coupler: CouplerConfig,
        space: MessageSpace,
        message: Sequence[int],
        header_for: Callable[[str], Header],
        observations: gym.Space[Any],
        as_stored: bool = False,
    ) -> None:
        """`header_for` makes the header from the agent's fingerprint.

        With `as_stored`, the agent sees each observation as a receiver will read it, and one that
        cannot be stored is an error. Otherwise it sees the caller's own objects.
        """
        super().__init__(agent, coupler, space, message)
        self._header_for = header_for
        self._observations = observations
        self._as_stored = as_stored
        self._recorder = Recorder(observations)
        self._fault: McgError | None = None  # Why the steps could not be kept, if so.
        self._checksums = array("L")  # Of each step's probabilities.
        self._starts: list[int] = []  # The steps that were said to start an episode.

    def act(
        self, observation: Any, *, episode_start: bool | None = None, action_mask: Any = None
    ) -> Any:
        """Return the next action, as `Sender.act` does, and keep the step."""
        observation = self._agent.observed(observation, episode_start, action_mask)
        before = self._fault, self._recorder
        if not self._awaits_outcome:
            self._record(self._recorder.add_observation, observation)
        try:
            seen = self.last_observation() if self._as_stored else observation
            action = super().act(seen, episode_start=episode_start)
        except Exception:  # A refused observation is no step, and must not fix the record's schema.
            fresh = None, Recorder(self._observations)
            self._fault, self._recorder = before if self._checksums else fresh
            raise
        assert self._policy
        if episode_start:
            self._starts.append(len(self._checksums))
        self._checksums.append(_checksum(self._policy))
        if not self._awaits_outcome:
            self._record(self._recorder.add_action, action)
        return action

    def observe(self, observation: Any, action: Any) -> None:
        """Take note of the executed action. Only a game with noise needs this."""
        was_awaited = self._awaits_outcome
        super().observe(observation, action)
        if was_awaited:
            self._record(self._recorder.add_action, action)

    def trajectory(
        self, rewards: ArrayLike | None = None, episode_starts: ArrayLike | None = None
    ) -> Trajectory:
        """Return the steps so far, once `done`, after checking that a receiver can follow them.

        Args:
            rewards: Shape (steps,). Without them the trajectory's `returns` are NaN.
            episode_starts: Shape (steps,), true at each episode's first step. By default they
                are those that `act` or `predict` was told of, or else all is one episode.
        """
        if self._fault:
            raise McgError(f"the steps were not kept, as {self._fault}")
        if not self.done:
            raise McgError("the message is not through yet; play on until the sender is `done`")
        steps = len(self._recorder)
        resets = np.isin(np.arange(steps), [0, *self._starts])
        if episode_starts is None:
            episode_starts = resets
        elif self._agent.is_recurrent:
            stated = np.array(episode_starts, bool)
            if not np.array_equal(stated[1:], resets[1:]):
                raise McgError("episode_starts are not those at which the agent's state was reset")
        header = self._header_for(self._agent.fingerprint_at(self._recorder.first_observation()))
        if rewards is None:
            rewards, header = np.zeros(steps), header | {"has_rewards": False}
        trajectory = self._recorder.finish(header, rewards, episode_starts)
        checked: Iterable[int] = range(steps)
        if self._as_stored and not self._agent.is_recurrent:
            checked = np.unique(np.linspace(0, steps - 1, _SPOT_CHECKS).astype(int))
        self._check_replay(trajectory, checked)
        return trajectory

    def last_observation(self) -> Any:
        """Return a new copy of the last observation, as a receiver will read it.

        :meta private:
        """
        return self._recorder.last_observation()

    def _record(self, add: Callable[[Any], None], value: Any) -> None:
        """Keep a value. A user's own loop may never want a trajectory, so there a fault waits."""
        try:
            if not self._fault:
                add(value)
        except McgError as error:
            if self._as_stored:
                raise
            self._fault, self._recorder = error, Recorder()

    def _check_replay(self, trajectory: Trajectory, steps: Iterable[int]) -> None:
        state = None
        for step in steps:
            state = None if trajectory.episode_starts[step] else state
            policy, state = self._agent.policy_at(from_row(trajectory.observations[step]), state)
            if _checksum(policy) != self._checksums[step]:
                raise McgError(
                    f"no receiver could read this: asked again about step {step}, the agent "
                    f"{self._agent.name} gives other probabilities. They must depend on the "
                    "observation and its own state alone, with no other memory, dropout or training"
                )


def _checksum(policy: StepPolicy) -> int:
    return zlib.crc32(np.asarray(policy.probabilities, np.float64).tobytes())
