"""The sender of MEME (maximum entropy, minimum entropy; Sokota et al., 2022).

At each step it asks the agent for its maximum-entropy policy, and couples that with the receiver's
posterior over messages, at minimum entropy. It draws the action given its message. It sees all that
the receiver sees, so it can keep the same posterior.
"""

import math
import zlib
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import TINY, Floats, Keystream
from mcg._utils.errors import McgError
from mcg.agents import Agent, StepPolicy
from mcg.agents.spaces import unbatched
from mcg.agents.wrappers import flat_mask
from mcg.coupling import CouplerConfig, MessageSpace, Seen, evidence, information
from mcg.meme._channel import Channel, Table, channels, unmasked
from mcg.meme._recorder import Recorder
from mcg.meme._trajectory import Header, Trajectory

# So many steps are asked about again, if the agent has no state and saw the stored observations.
_SPOT_CHECKS = 8
# True dynamics mislead by so many bits, from any one step on, with a chance of 2**-100.
_MAX_MISLEADING_BITS = 100


class Sender:
    """Plays by the policy, and lets the message decide among its actions. Get one from a game.

    Attributes:
        bits: What the receiver has learnt of the actions so far, which is the most that they could
            carry. Its mean is the mutual information.
        choice_bits: The surprisal of the chosen actions. With exact actions it is the same.
    """

    def __init__(
        self,
        agent: Agent,
        coupler: CouplerConfig,
        space: MessageSpace,
        message: Sequence[int],
        channel: Channel | None = None,
        secret: bytes | None = None,
    ) -> None:
        """The sender's own randomness comes from `secret`, or else from the coupler's seed."""
        self.bits = 0.0
        self.choice_bits = 0.0
        self._agent = agent
        self._channel = channel or Channel(coupler.noise)
        self._is_exact = self._channel.is_exact
        private = Keystream(secret or coupler.seed, "sender")
        self._encoder = coupler.encoder(space, message, private.random)
        self._rng = np.random.default_rng(private.word(0))
        self._awaits_outcome = False  # Unless actions are exact, from `act` until `observe`.
        self._done: bool | None = None  # None until the encoder is first asked.
        self._policy: StepPolicy | None = None  # That of the last step.
        self._state: Any = None  # The agent's hidden state.
        self._steps = 0
        self._last_symbols: list[int] = []
        self._last_masses: list[Floats] = []
        self._last_seen: Any = None
        self._misleading_bits = 0.0  # How far the states have lately spoken against the actions.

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
            raise McgError("under noise or with states only, call observe() after each act()")
        policy, state = self._agent.policy_at(observation, None if episode_start else self._state)
        self._policy, self._last_masses = policy, channels(policy)
        symbols = []
        for masses in self._last_masses:
            symbols.append(self._encoder.send(masses))
            self.choice_bits -= math.log2(masses.item(symbols[-1]))
            if self._is_exact:  # Delivery is checked after every symbol, as the receiver does.
                self.bits = self.choice_bits
                self._done = self._encoder.delivered()
        self._awaits_outcome = not self._is_exact
        self._last_symbols, self._state = symbols, state
        self._steps += 1
        return policy.to_action(symbols, self._rng)

    def observe(
        self, observation: Any, action: Any = None, *, next_observation: Any = None
    ) -> None:
        """Take note of what the receiver saw of the last step. Exact actions do not need this.

        Args:
            observation: The one that `act` was given.
            action: The executed one. With states only it may be left out.
            next_observation: The one that followed, which is needed with states only.
        """
        policy, channel = self._policy, self._channel
        executed = None if not policy or action is None else policy.to_symbols(action)
        is_chosen = executed is None or executed == self._last_symbols
        if not policy or not (is_chosen or (channel.noise and self._awaits_outcome)):
            raise McgError("that is not the action that was chosen; give the game its noise=")
        if not self._awaits_outcome:
            return
        try:
            if channel.states_only:
                steps = self._seen_in_states(observation, next_observation, executed)
            else:
                steps = channel.show(policy, observation, action, next_observation)
                channel.check(steps, action)
        except McgError as error:
            raise McgError(f"step {self._steps - 1}: {error}") from error
        for masses, seen in steps:
            self._encoder.observe(masses, seen)
            self.bits += information(masses, seen, channel.noise)
            self._done, self._last_seen = self._encoder.delivered(), seen
        self._awaits_outcome = False

    def _seen_in_states(
        self, observation: Any, next_observation: Any, executed: list[int] | None
    ) -> list[tuple[Floats, Seen]]:
        """Return the step as `Channel.show` does, and check the dynamics against what happened."""
        channel, [masses], [chosen] = self._channel, self._last_masses, self._last_symbols
        symbol = executed[0] if executed else None if channel.noise else chosen
        likelihoods = channel.likelihoods(len(masses), observation, next_observation, symbol)
        steps: list[tuple[Floats, Seen]] = [(masses, likelihoods)]
        if not (chance := evidence(masses, likelihoods, 0.0)):
            channel.check(steps, None)
        # Page's cumulative sum test, since with misleading dynamics nothing would arrive.
        against = math.log2(chance / max(likelihoods.item(chosen), TINY))
        self._misleading_bits = max(self._misleading_bits + against, 0.0)
        if self._misleading_bits > _MAX_MISLEADING_BITS:
            raise McgError(
                "the dynamics disagree with the game: they keep calling unlikely what the actions "
                "led to, so the message would never arrive"
            )
        return steps


class ModelInterface(ABC):
    """Gives `predict` to a class that has `act`."""

    _agent: Agent
    _observations: gym.Space[Any]

    @abstractmethod
    def act(self, observation: Any, *, episode_start: bool | None = None) -> Any:
        """Return the next action."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, Any]:
        """Act as a Stable-Baselines3 model does, so that `evaluate_policy` can drive this.

        The observation is a plain one, or a batch of one. The message picks the action, so
        `deterministic` is ignored. Returns the action, in a batch if that was, and `state`.
        """
        start = None if episode_start is None else bool(np.any(episode_start))
        observation = self._agent.observed(observation, start, action_masks)
        is_batch = False
        # A missing mask is left for `act` to report.
        if isinstance(observation, Mapping) or not self._agent.training_env.is_masked:
            observation, is_batch = unbatched(self._observations, observation)
        action = np.asarray(self.act(observation, episode_start=start))
        return action[None] if is_batch else action, state


class RecordingSender(Sender, ModelInterface):
    """A `Sender` that can save its steps. Get one from `Game.sender`."""

    def __init__(
        self,
        *arguments: Any,
        header_for: Callable[[str], Header],
        observations: gym.Space[Any],
        as_stored: bool = False,
    ) -> None:
        """`header_for` makes the header from the agent's fingerprint. The rest are `Sender`'s.

        With `as_stored`, the agent sees each observation as a receiver will read it, and one that
        cannot be stored is an error. Otherwise it sees the caller's own objects.
        """
        super().__init__(*arguments)
        self._header_for = header_for
        self._observations = observations
        self._as_stored = as_stored
        self._recorder = Recorder(observations)
        self._fault: McgError | None = None  # Why the steps could not be kept, if so.
        # Of each step's probabilities and likelihoods, which a receiver must get from the record.
        self._checksums = array("L")
        self._starts: list[int] = []  # The steps that start an episode.
        self._mask: Any = None  # The last that `act` was given by itself.
        self._outcome: Any = None  # The last step's next observation as stored, if it is known.

    def act(
        self, observation: Any, *, episode_start: bool | None = None, action_mask: Any = None
    ) -> Any:
        """Return the next action, as `Sender.act` does, and keep the step."""
        observation = self._agent.observed(observation, episode_start, action_mask)
        before = self._fault, self._recorder
        if not self._awaits_outcome:
            self._record(self._recorder.add_observation, observation)
        try:
            seen = self._recorder.last_observation() if self._as_stored else observation
            action = super().act(seen, episode_start=episode_start)
        except Exception:  # A refused observation is no step, and must not fix the record's schema.
            fresh = None, Recorder(self._observations)
            self._fault, self._recorder = before if self._checksums else fresh
            raise
        if self._outcome is not None and not self._fault:
            is_untold = episode_start is None
            if is_untold:  # A loop need not tell of a reset, but a jump shows one.
                episode_start = not _is_same(self._outcome, unmasked(self.last_observation()))
            if not episode_start:
                self._recorder.pop_outcome(len(self._checksums) - 1, was_compared=is_untold)
        assert self._policy
        if episode_start:
            self._starts.append(len(self._checksums))
        self._checksums.append(_checksum(self._policy.probabilities))
        self._mask, self._outcome = action_mask, None
        if not self._awaits_outcome:
            self._record(self._recorder.add_action, action)
        return action

    def observe(
        self, observation: Any, action: Any = None, *, next_observation: Any = None
    ) -> None:
        """Take note of the last step's outcome, as `Sender.observe` does, and keep it."""
        was_awaited, states_only = self._awaits_outcome, self._channel.states_only
        lacks_mask = self._mask is not None and unmasked(next_observation) is next_observation
        if lacks_mask and next_observation is not None:
            # A receiver of states needs no mask, and for a dataset none is made up.
            padded = self._agent.observed(next_observation, False, 0 * flat_mask(self._mask))
            next_observation = padded if states_only else None
        if next_observation is not None and self._steps and not self._fault:
            try:
                stored = self._recorder.add_outcome(next_observation)
                self._outcome = unmasked(stored)
                next_observation = stored if self._as_stored else next_observation
            except McgError as error:  # Only a receiver of states cannot do without it.
                if states_only:
                    self._fail(error)
        super().observe(observation, action, next_observation=next_observation)
        if was_awaited:
            self._record(self._recorder.add_action, 0 if states_only else action)
        if was_awaited and states_only:
            self._checksums[-1] = zlib.crc32(self._last_seen, self._checksums[-1])

    def trajectory(
        self,
        rewards: ArrayLike | None = None,
        episode_starts: ArrayLike | None = None,
        *,
        terminated: ArrayLike | None = None,
        truncated: ArrayLike | None = None,
    ) -> Trajectory:
        """Return the steps so far, once `done`, after checking that a receiver can follow them.

        Args:
            rewards: Shape (steps,). Without them the trajectory's `returns` are NaN.
            episode_starts: Shape (steps,), true at each episode's first step. By default they
                are those that `act` or `predict` was told of, and the steps after an ending.
            terminated: Shape (steps,), as the environment said. A dataset needs them.
            truncated: Likewise.
        """
        if self._fault:
            raise McgError(f"the steps were not kept, as {self._fault}")
        if not self.done:
            raise McgError("the message is not through yet; play on until the sender is `done`")
        steps = len(self._recorder)
        resets = np.isin(np.arange(steps), [0, *self._starts])
        endings = {"terminated": terminated, "truncated": truncated}
        arrays = {name: np.array(it, bool) for name, it in endings.items() if it is not None}
        for name, flags in arrays.items():
            if flags.shape != (steps,):
                raise McgError(f"{name} has shape {flags.shape}, but there are {steps} steps")
        if episode_starts is None:
            after_endings = (np.append(False, flags[:-1]) for flags in arrays.values())
            episode_starts = np.any([resets, *after_endings], axis=0)
        if self._agent.is_recurrent:
            stated = np.array(episode_starts, bool)
            if not np.array_equal(stated[1:], resets[1:]):
                raise McgError("episode_starts are not those at which the agent's state was reset")
        header = self._header_for(self._agent.fingerprint_at(self._recorder.first_observation()))
        if rewards is None:
            rewards, header = np.zeros(steps), header | {"has_rewards": False}
        if isinstance(self._channel.dynamics, Table):
            arrays["transitions"] = self._channel.dynamics.entries
        trajectory = self._recorder.finish(header, rewards, episode_starts, **arrays)
        checked: Sequence[int] = range(steps)
        if self._as_stored and not self._agent.is_recurrent:
            checked = np.unique(np.linspace(0, steps - 1, _SPOT_CHECKS).astype(int)).tolist()
        self._check_replay(trajectory, checked)
        return trajectory

    def last_observation(self) -> Any:
        """Return a new copy of the last observation, as a receiver will read it.

        :meta private:
        """
        return self._recorder.last_observation()

    def _record(self, add: Callable[[Any], None], value: Any) -> None:
        try:
            if not self._fault:
                add(value)
        except McgError as error:
            self._fail(error)

    def _fail(self, error: McgError) -> None:
        """A user's own loop may never want a trajectory, so there a fault waits."""
        if self._as_stored:
            raise error
        self._fault, self._recorder = error, Recorder()

    def _check_replay(self, trajectory: Trajectory, steps: Sequence[int]) -> None:
        state = None
        for step, (observation, _, following, start) in zip(
            steps, trajectory.steps(steps), strict=True
        ):
            policy, state = self._agent.policy_at(observation, None if start else state)
            checksum, culprit = _checksum(policy.probabilities), f"agent {self._agent.name} gives"
            if self._channel.states_only:
                [(_, seen)] = self._channel.show(policy, observation, None, following)
                checksum, culprit = _checksum(seen, checksum), f"dynamics or the {culprit}"
            if checksum != self._checksums[step]:
                raise McgError(
                    f"no receiver could read this: asked again about step {step}, the {culprit} "
                    "other probabilities. They must depend on the observation and its own state "
                    "alone, with no other memory, dropout or training"
                )


def _checksum(numbers: Any, earlier: int = 0) -> int:
    return zlib.crc32(np.asarray(numbers, np.float64).tobytes(), earlier)


def _is_same(first: Any, second: Any) -> bool:
    """Compare two observations as they are stored."""
    if isinstance(first, dict):
        return all(_is_same(part, second[key]) for key, part in first.items())
    if isinstance(first, tuple):
        return all(map(_is_same, first, second))
    return np.array_equal(first, second)
