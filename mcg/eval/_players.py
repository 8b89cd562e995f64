"""Senders and receivers other than MEME's: a user's function, or a Stable-Baselines3 model."""

import copy
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError
from mcg._utils.plugins import load_object, takes
from mcg.agents import Agent
from mcg.agents.spaces import check_space
from mcg.envs import MarkovCodingGame
from mcg.eval._learned_pair import LearnedPair
from mcg.train import Fingerprint, code_fingerprint

MEME = "meme"
"""What rows call MEME's sender and receiver."""
LEARNED = "learned"
"""The name of the learned pair, as a sender."""

# What a function is called with, in each role.
_ARGUMENTS = {"sender": ["one observation"], "receiver": ["the observations", "the actions"]}


class Player:
    """A user's function, in the `role` of a sender or a receiver."""

    def __init__(self, name: str, role: str, function: Any) -> None:
        self.name, self.role, self.function = name, role, function

    def fingerprint(self) -> Fingerprint:
        """Hash what decides its play."""
        if isinstance(self.function, LearnedPair):
            return code_fingerprint(self.function.policy)
        return code_fingerprint(self.function)

    def check_fits(self, game: MarkovCodingGame, states_only: bool) -> None:
        """Refuse a coding game that it cannot play."""

    def sender(self) -> Callable[[Any], Any]:
        """Return a function from an observation to an action, for one episode."""
        return self.function

    def guess(self, states: list[Any], actions: list[Any] | None) -> Any:
        """Guess an episode's message. There is one state more than actions, if those are seen."""
        return self.function(states if actions is None else states[:-1], actions)


class _Model(Player):
    """Takes its likeliest action. As a receiver it observes what the two-player game shows one."""

    def __init__(self, name: str | None, role: str, source: Any) -> None:
        from mcg.agents.adapters import sb3

        trained = sb3.read_model(source, trusted=True)
        super().__init__(name or trained.name, role, None)
        self._agent = sb3.SB3Agent(trained, temperature=1.0)
        self._statistics = trained.statistics
        # An agent has bins for continuous actions, so there the policy itself is asked.
        is_continuous = isinstance(trained.policy.action_space, gym.spaces.Box)
        self._policy = copy.deepcopy(trained.policy) if is_continuous else None
        if is_continuous and self._agent.is_recurrent:
            raise McgError(f"give the recurrent {role} {self.name} as a function")
        self._first_action: Any = None

    def fingerprint(self) -> Fingerprint:
        return {"policy": self._agent.fingerprint}

    def check_fits(self, game: MarkovCodingGame, states_only: bool) -> None:
        seen: Any = game.observation_space
        actions = game.action_space
        if self.role == "receiver":
            shown = copy.deepcopy(actions)
            shown.seed(0)
            self._first_action, actions = shown.sample(), seen["message"]
            parts = {"state": game.env.observation_space, "phase": gym.spaces.Discrete(3)}
            seen = gym.spaces.Dict(parts | ({} if states_only else {"action": shown}))
        try:
            network = self._agent.network
            check_space(
                self.name, "observations", network.observations, seen, network.transposes_images
            )
            self._agent.distribution.check_fits(self.name, actions)
        except McgError as error:
            raise McgError(
                f"the {self.role} must have been trained in the coding game, with the same "
                f"messages: {error}"
            ) from error

    def sender(self) -> Callable[[Any], Any]:
        state, agent = None, self._agent

        def act(observation: Any) -> Any:
            nonlocal state
            if self._policy:
                seen = self._statistics(observation) if self._statistics else observation
                return self._policy.predict(seen, deterministic=True)[0]
            scores, state = agent.network.step(observation, state)
            parts = np.split(scores, np.cumsum(agent.distribution.counts)[:-1])
            symbols = [int(part.argmax()) for part in parts]
            return agent.distribution.at(scores).to_action(symbols, np.random.default_rng(0))

        return act

    def guess(self, states: list[Any], actions: list[Any] | None) -> Any:
        act, phases = self.sender(), [0, *[1] * (len(states) - 2), 2]
        shown = [self._first_action, *(actions or ())]
        for step, state in enumerate(states):
            seen = {} if actions is None else {"action": shown[step]}
            guess = act({"state": state, "phase": phases[step], **seen})
        return guess


def load_player(given: Any, role: str) -> Player:
    """Load a function, a model, its file, or `FILE.py:NAME` for one. Files are trusted."""
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if name is not None:
        path = Path(name).expanduser()
        if path.exists() or Path(f"{path}.zip").exists():
            return _Model(name, role, path)
        if not name.rpartition(":")[2].replace(".", "").isidentifier() or ":" not in name:
            raise McgError(
                f"the {role} {name!r} does not exist; give a Stable-Baselines3 model's file, or "
                f"FILE.py:NAME{f', or {LEARNED}' if role == 'sender' else ''}"
            )
        given = load_object(name, role)
    if hasattr(given, "policy") and hasattr(given, "predict"):
        return _Model(name, role, given)
    if isinstance(given, Agent) or not callable(given):
        raise McgError(f"the {role} must be a function or a model, not {type(given).__name__}")
    arguments = _ARGUMENTS[role]
    if not takes(given, len(arguments)):
        raise McgError(f"the {role} must take {' and '.join(arguments)}")
    own = LEARNED if isinstance(given, LearnedPair) else type(given).__name__
    return Player(name or str(getattr(given, "__name__", own)), role, given)
