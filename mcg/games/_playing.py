"""Playing whole episodes until a message is through."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from mcg._utils.errors import McgError
from mcg.envs import EXECUTED, Transition, rollout
from mcg.meme import RecordingSender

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
        bits: The information of all actions so far.
        delivered: Whether a receiver has the message by now.
    """

    observation: Any
    action: Any
    reward: float
    starts_episode: bool
    bits: float
    delivered: bool


def play_until_delivered(env: gym.Env, sender: RecordingSender, seed: int) -> Iterator[Transition]:
    """Play to the end of the episode in which the message arrives."""
    steps_since_delivery, earlier_bits = 0, 0.0
    steps = rollout(env, lambda seen, start: sender.act(seen, episode_start=start), seed)
    for index, step in enumerate(steps):
        if EXECUTED in step.info:
            sender.observe(sender.last_observation(), step.action)
        if not math.isfinite(step.reward):
            raise McgError(f"step {index}: the environment's reward is {step.reward}")
        yield step
        if sender.done:
            steps_since_delivery += 1
            if step.episode_end or steps_since_delivery == _MAX_STEPS_AFTER_DELIVERY:
                return
        elif (index + 1) % _STALL_STEPS == 0:
            if sender.choice_bits - earlier_bits < _STALL_BITS:
                raise McgError(
                    f"the policy has almost no entropy ({_STALL_STEPS:,} steps carried under "
                    f"{_STALL_BITS:g} bits), so the message would never arrive; "
                    "use an agent with a higher temperature"
                )
            earlier_bits = sender.choice_bits


def last_step(sender: RecordingSender, played: Transition) -> Step:
    """Describe the step just played, with copies that a callback may change in place."""
    seen, action = sender.last_observation(), copy.copy(played.action)
    return Step(seen, action, played.reward, played.episode_start, sender.bits, sender.done)
