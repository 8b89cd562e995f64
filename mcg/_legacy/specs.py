"""The entry point that Gymnasium specs of releases up to 0.4 name.

Such a spec lists its `MarkovCodingGame` with the arguments that it had, and Gymnasium refuses it
unless the entry point makes a wrapper that lists the same.
"""

import os
from dataclasses import replace
from typing import Any

import gymnasium as gym

from mcg.envs._coding import MarkovCodingGame, with_agent
from mcg.envs._spec import find_game, make_base, split_options

_OptionalEntryPoint = str  # The class of the vector entry point's name, in a pickled spec.

_DEFAULTS = {
    "prior": None,
    "message_length": 8,
    "priority": 1.0,
    "distance": None,
    "coupler": "arimec",
    "noise": 0.0,
    "receiver": None,
}


def make_coding_game(game: Any, **given: Any) -> gym.Env:
    """Make a coding game with the agent that its receiver assumed then."""
    spec = find_game(game)
    if game == "CodePong":
        spec = replace(spec, receiver_agent="CodePong")
    listed = {name: given.get(name, default) for name, default in _DEFAULTS.items()}
    default = None if listed["receiver"] else spec.receiver_agent or spec.agent
    listed["agent"] = given.get("agent", default)

    spec, options = with_agent(spec, given)
    # These were let pass where they had no effect.
    if not isinstance(listed["prior"], str | os.PathLike | None):
        options.pop("message_length", None)
    if listed["agent"] is None:
        options.pop("coupler", None)
    base, options = split_options(MarkovCodingGame, options)
    wrapped = MarkovCodingGame(make_base(spec, base), **options)
    wrapped._saved_kwargs = listed  # noqa: SLF001
    return wrapped
