"""A vector entry point that steps aside for the calls of `gym.make_vec` that cannot use one.

Given no `vectorization_mode`, `gym.make_vec` takes a spec's vector entry point if it has one. It
then refuses `wrappers=`, `vector_kwargs=` and a made game's own spec, where an id without an entry
point would fall back to the sync mode. Gymnasium has no hook for that choice. But it deep-copies
the spec just before it chooses, and that copy is where our entry point can drop out.
"""

import copy
import inspect
from types import FrameType
from typing import Any

import gymnasium as gym


class _OptionalEntryPoint(str):
    """An entry point's name, whose deep copy is None wherever Gymnasium would refuse to use it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> str | None:
        caller = inspect.currentframe()
        while caller and caller.f_globals.get("__name__") in (__name__, copy.__name__):
            caller = caller.f_back
        return None if caller and _needs_sync_mode(caller) else self


def _needs_sync_mode(caller: FrameType) -> bool:
    function = caller.f_globals.get("__name__"), caller.f_code.co_name
    if function == (gym.Wrapper.__module__, "spec"):
        # This copy is about to list a wrapper. Without the entry point, its JSON works too.
        return True
    if function != (gym.make_vec.__module__, "make_vec"):
        return False
    # As in `make_vec`, what the spec holds overrides the arguments.
    spec = caller.f_locals.get("env_spec")
    asked = dict(caller.f_locals) | getattr(spec, "kwargs", {})
    has_wrappers = asked.get("wrappers") or getattr(spec, "additional_wrappers", ())
    is_refused = bool(has_wrappers or asked.get("vector_kwargs"))
    return is_refused and asked.get("vectorization_mode") is None


VECTOR_ENTRY_POINT = _OptionalEntryPoint("mcg.envs._vector:make_vector_game")
