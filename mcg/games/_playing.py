"""Playing whole episodes until a message is through."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg.envs import EXECUTED, Transition, rollout, snapshot
from mcg.meme import Receiver, RecordingSender

_STALL_STEPS = 5000  # A send is given up if so many steps carry less than `_STALL_BITS`.
_STALL_BITS = 4.0
_MAX_STEPS_AFTER_DELIVERY = 100_000  # For environments whose episodes never end.


@dataclass(frozen=True)
class Step:
    """One step of a send.

    Attributes:
        observation: The observation on which the action was chosen.
        action: The executed action.
        reward: The environment's reward.
        starts_episode: Whether this is an episode's first step.
        bits: What a receiver has learnt of all actions so far.
        delivered: Whether a receiver has the message by now.
        next_observation: The observation that followed.
    """

    observation: Any
    action: Any
    reward: float
    starts_episode: bool
    bits: float
    delivered: bool
    next_observation: Any = None

    def show_to(self, receiver: Receiver) -> None:
        """Let a receiver observe this step."""
        receiver.observe(
            self.observation,
            self.action,
            next_observation=self.next_observation,
            episode_start=self.starts_episode,
        )


def play_until_delivered(
    env: gym.Env, sender: RecordingSender, seed: int, is_exact: bool
) -> Iterator[Transition]:
    """Play to the end of the episode in which the message arrives."""
    steps_since_delivery, earlier_bits = 0, 0.0
    steps = rollout(env, lambda seen, start: sender.act(seen, episode_start=start), seed)
    for index, step in enumerate(steps):
        is_cut = steps_since_delivery + 1 == _MAX_STEPS_AFTER_DELIVERY
        if not is_exact or step.episode_end or is_cut or EXECUTED in step.info:
            observation = sender.last_observation()
            sender.observe(observation, step.action, next_observation=step.next_observation)
        if not math.isfinite(step.reward):
            raise McgError(f"step {index}: the environment's reward is {step.reward}")
        yield step
        if sender.done:
            steps_since_delivery += 1
            if step.episode_end or is_cut:
                return
        elif (index + 1) % _STALL_STEPS == 0:
            if sender.bits - earlier_bits < _STALL_BITS:
                blind = "" if is_exact else ", or the receiver learns almost nothing of its actions"
                raise McgError(
                    f"the policy has almost no entropy{blind} ({_STALL_STEPS:,} steps carried "
                    f"under {_STALL_BITS:g} bits), so the message would never arrive; "
                    "use an agent with a higher temperature"
                )
            earlier_bits = sender.bits


def last_step(sender: RecordingSender, played: Transition) -> Step:
    """Describe the step just played, with copies that a callback may change in place."""
    seen, action = sender.last_observation(), copy.copy(played.action)
    progress = sender.bits, sender.done, snapshot(played.next_observation)
    return Step(seen, action, played.reward, played.episode_start, *progress)
