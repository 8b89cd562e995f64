"""What a sweep plays, in a form that can be sent to workers and checked there."""

import os
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym

from mcg._portable import fingerprint_of
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.agents.wrappers import ActionMask, wrappers_of
from mcg.envs import CODING_GAME, GameSpec, MarkovCodingGame, play, with_options_of
from mcg.priors import LanguageModel, describe_prior, load_prior
from mcg.train import (
    PROBE_STEPS,
    Fingerprint,
    code_fingerprint,
    game_fingerprint,
    if_repeated,
)


class Subject(NamedTuple):
    """Something that takes part in a sweep's games, such as an agent.

    Attributes:
        name: Such as "agent mine", if the user gave it by name. An object that differs is simply
            another one, but under a name it has changed.
        fingerprint: Of all that decides what it does.
    """

    name: str | None
    fingerprint: Fingerprint

    @classmethod
    def of(cls, role: str, given: Any, fingerprint: Fingerprint) -> "Subject":
        """Make the subject for what a user gave in a role."""
        is_named = isinstance(given, str | os.PathLike)
        return cls(f"{role} {os.fspath(given)}" if is_named else None, fingerprint)


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. Only the prior, which may be large, travels by name.

    Attributes:
        worker: Makes what plays a process's games, up to `slots` of them at once.
        probes: By its role, what fingerprints each further part that `worker` holds.
    """

    game: GameSpec
    agents: tuple[Agent, ...]
    prior: str
    prior_settings: dict[str, Any]
    seed: int
    worker: Callable[["Plan", LanguageModel | None], Any]
    probes: Mapping[str, Callable[[], Fingerprint]] = field(default_factory=dict)
    slots: int = 1

    def make_env(self, agent: Agent | None = None) -> gym.Env:
        """Make the game with an agent's options, or else for random play, which obeys any masks."""
        game = with_options_of(agent, self.game) if agent else self.game
        env = game.make_env()
        is_masked = not agent and any(it.training_env.is_masked for it in self.agents)
        return ActionMask(env) if is_masked else env

    def load_prior(self) -> LanguageModel | None:
        """Load the prior's model in this process."""
        return load_prior(self.prior, **self.prior_settings)

    def game_fingerprint(self) -> Fingerprint:
        """Fingerprint the game. Play within masks says nothing of play without them."""
        with self.make_env() as env:
            parts = game_fingerprint(self.game, env) | {"masked play": None}
            if isinstance(env, ActionMask):
                parts |= {"masked play": parts["play"], "play": None}
        return {"id": self.game.environment, **parts}

    def agent_subject(self, agent: Agent, given: Any, temperature: float | None) -> Subject:
        """Fingerprint an agent that was loaded from `given`, which is None for the game's own."""
        parts: Fingerprint = {"policy": agent.fingerprint}
        if function := _function_of(agent):  # Its own fingerprint is new in each process.
            parts = code_fingerprint(function) | {"play": self._probe(agent)}
            parts["actions"] = fingerprint_of(agent.header_entries())
        parts["wrappers"] = fingerprint_of(agent.training_env.to_json())
        with self.make_env(agent) as env:
            added = set(map(type, wrappers_of(agent.wrap(env)))) - set(map(type, wrappers_of(env)))
        parts |= _modules_in(code_fingerprint(*added), "wrapper")
        name, _ = Subject.of("agent", agent.name if given is None else given, parts)
        at = "" if temperature is None else f" at temperature {float(temperature)}"
        return Subject(name and name + at, parts)

    def proofs(self, model: LanguageModel | None) -> dict[str, Any]:
        """Fingerprint each part by running it: even a pickled one may call a worker's modules."""
        game = self.game_fingerprint()
        proofs: dict[str, Any] = {"game": game["play"] or game["masked play"]}
        proofs |= _modules_in(game, "game")
        for place, agent in enumerate(self.agents):
            proofs[f"agent {place + 1}, {agent.name}"] = self._probe(agent)
        proofs["prior"] = describe_prior(model) | {"name": None}
        for role, probe in self.probes.items():
            parts = probe()
            proofs |= {role: parts.get("play"), **_modules_in(parts, role)}
        return proofs

    def _probe(self, agent: Agent) -> str | None:
        with self.make_env(agent) as env:
            episodes = [play(agent, env, seed=0, max_steps=PROBE_STEPS) for _ in range(2)]
        return if_repeated([[round(it, 6) for it in astuple(each)[:3]] for each in episodes])


def check_proofs(callers: dict[str, Any], own: dict[str, Any]) -> None:
    """Raise `McgError` unless a worker holds what its caller holds."""
    for part, value in callers.items():
        if value is not None and own.get(part) not in (value, None):
            raise McgError(
                f"a worker's {part} differs from this process's; give it the same files and "
                "versions, and restart whichever side has the older code loaded"
            )


def check_base_game(game: GameSpec) -> None:
    """Refuse a coding game, on top of which a sweep would play a second one."""
    with game.make_env() as env:
        is_coding_game = any(isinstance(each, MarkovCodingGame) for each in wrappers_of(env))
    if is_coding_game:
        spec = gym.registry.get(game.environment.rpartition(":")[2])
        options = spec.kwargs if spec and spec.entry_point == CODING_GAME else {}
        base, prior = options.get("game", "BASE_GAME"), options.get("prior")
        flag = f" --prior {prior}" if isinstance(prior, int | str) else ""
        raise McgError(
            f"{game.name} is a coding game, and a sweep takes its base game; to measure a sender "
            f"that was trained in it, run `mcg eval {base}{flag} --sender MODEL`"
        )


def _function_of(agent: Agent) -> Any:
    return getattr(getattr(agent, "network", None), "function", None)


def _modules_in(fingerprint: Fingerprint, role: str) -> Fingerprint:
    """A worker imports modules itself. All other code travels by value."""
    return {
        f"{role}'s {part}": digest
        for part, digest in fingerprint.items()
        if part.startswith("code in ")
    }
