"""What a sweep plays, in a form that can be sent to workers and checked there."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.agents.wrappers import ActionMask
from mcg.coupling import CouplerConfig, CouplerLike, behaviour_of
from mcg.envs import GameSpec, play, with_options_of
from mcg.priors import LanguageModel, describe_prior
from mcg.train import random_steps

Fingerprints = dict[str, Any]
"""For each part of a plan, something that changes if the part does."""

# A game or an agent is fingerprinted by this many steps of play.
_PROBE_STEPS = 100


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. Only the prior, which may be large, travels by name.

    `worker` makes what plays a process's games, up to `slots` of them at once.
    """

    game: GameSpec
    agents: tuple[Agent, ...]
    prior: str
    prior_settings: dict[str, Any]
    couplers: Mapping[str, CouplerLike]
    seed: int
    worker: Callable[["Plan", LanguageModel | None], Any]
    slots: int = 1

    def make_env(self, agent: Agent | None = None) -> gym.Env:
        """Make the game with an agent's options, or else for random play, which obeys any masks."""
        game = with_options_of(agent, self.game) if agent else self.game
        env = game.make_env()
        is_masked = not agent and any(it.training_env.is_masked for it in self.agents)
        return ActionMask(env) if is_masked else env


def fingerprints_of(plan: Plan, model: LanguageModel | None) -> Fingerprints:
    """Fingerprint each part by running it, since even a pickled one may call a worker's modules."""
    with plan.make_env() as env:
        fingerprints: Fingerprints = {"game": game_fingerprint(plan)}
        if type(env.unwrapped).__module__ != "__main__":  # That travels by value.
            fingerprints["game's code"] = source_of_class(env.unwrapped)
    for place, agent in enumerate(plan.agents):
        with plan.make_env(agent) as env:
            episodes = [play(agent, env, seed=0, max_steps=_PROBE_STEPS) for _ in range(2)]
            fingerprints[f"agent {place + 1}, {agent.name}"] = _if_repeated(episodes)
    fingerprints["prior"] = describe_prior(model) | {"name": None}
    for name, coupler in plan.couplers.items():
        if not isinstance(coupler, str):
            fingerprints[f"coupler {name}"] = behaviour_of(CouplerConfig(coupler))
    return fingerprints


def check_fingerprints(callers: Fingerprints, own: Fingerprints) -> None:
    """Raise `McgError` unless a worker holds what its caller holds."""
    for part, value in callers.items():
        if value is not None and own.get(part) not in (value, None):
            raise McgError(
                f"a worker's {part} differs from this process's; give it the same files and "
                "versions, and restart whichever side has the older code loaded"
            )


def game_fingerprint(plan: Plan) -> str:
    """Hash a game's settings and a little random play, since an id can be registered anew."""
    with plan.make_env() as env:
        settings = env.spec and (env.spec.max_episode_steps, env.spec.kwargs)
        played = _if_repeated([list(random_digests(env, 0)) for _ in range(2)])
    return fingerprint_of(re.sub(r" at 0x\w+", "", repr(settings)), played)


def source_of_class(value: Any) -> str | None:
    """Hash the module that defines a value's class. A notebook's has no source."""
    try:
        return fingerprint_of(inspect.getsource(sys.modules[type(value).__module__]))
    except (OSError, TypeError, KeyError):
        return None


def _if_repeated(trials: list[Any]) -> Any:
    """An environment that ignores its seed can prove nothing by playing."""
    return trials[0] if trials[0] == trials[1] else None


def random_digests(env: gym.Env, seed: int) -> Iterator[Any]:
    """Take some random steps, and yield a digest of what each shows."""
    yield _rounded(env.reset(seed=seed)[0])
    for step in islice(random_steps(env, seed), _PROBE_STEPS):
        yield _rounded((step.next_observation, step.reward, step.episode_end))


def _rounded(value: Any) -> Any:
    """Keep what matters, and drop the last digits, in which two machines' physics may differ."""
    if isinstance(value, dict | tuple):
        return [_rounded(part) for part in (value.values() if isinstance(value, dict) else value)]
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = array.astype(np.float64).round(3) + 0.0
    return fingerprint_of(array.tobytes()) if array.dtype.kind in "biufU" else None
