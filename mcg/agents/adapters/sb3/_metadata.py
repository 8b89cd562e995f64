"""A zip file's `data`: JSON, in which other values are pickled beside a readable text."""

import base64
import re
from typing import Any

import gymnasium as gym
import numpy as np

from mcg.agents.adapters.sb3._restricted_unpickler import (
    PickledObject,
    array_of,
    dtype_of,
    entries_of,
    unpickle_as_data,
)

_PICKLED = ":serialized:"  # The key of an entry's pickle, in base 64.
_TYPE = ":type:"  # The key of the text of its class.
_NUMBERS = ("low", "high", "n", "nvec", "start")  # The attributes that define a space.

DAMAGE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, AssertionError, RecursionError)
"""What reading a damaged value can raise."""


class CustomPartError(Exception):
    """A model has a part that only unpickling could rebuild. The text names that part."""


def value_of(entry: Any) -> Any:
    """Return an entry's JSON value, or its pickle as `unpickle_as_data` gives it."""
    is_pickled = isinstance(entry, dict) and _PICKLED in entry
    return unpickle_as_data(base64.b64decode(entry[_PICKLED])) if is_pickled else entry


def readable(entry: dict[str, Any]) -> dict[str, Any]:
    """Return a dict's items, with the text of those that JSON could not hold."""
    return {key: value for key, value in entry.items() if key not in (_PICKLED, _TYPE)}


def class_named(text: Any) -> tuple[str, str] | None:
    """Return the module and the name in a text such as `<class 'torch.nn.ReLU'>`."""
    found = re.fullmatch(r"<class '([\w.]+)\.(\w+)'>", str(text))
    return (found[1], found[2]) if found else None


def policy_named(entry: dict[str, Any]) -> tuple[str, str]:
    """Return the module and the name of a policy's class. Its methods' texts hold the name."""
    owners = (re.match(r"<function (\w+)\.", str(text)) for text in readable(entry).values())
    return str(entry["__module__"]), next((owner[1] for owner in owners if owner), "policy")


def space_of(entry: dict[str, Any]) -> gym.Space[Any]:
    """Rebuild a space of Gymnasium's or of the older Gym's."""
    module, name = class_named(entry[_TYPE]) or ("", entry[_TYPE])
    if not module.startswith(("gym.spaces", "gymnasium.spaces")):
        raise CustomPartError(f"the space {name}")
    try:
        pickled = value_of(entry)
        if pickled.name == name:
            return _from_pickled(pickled)
    except DAMAGE_ERRORS:
        pass  # The text is rounded, and cut short for large arrays, so it comes second.
    texts = readable(entry)
    numbers = {key: _parsed(str(texts[key])) for key in _NUMBERS if key in texts}
    shape = texts.get("_shape", texts.get("shape"))
    shaped = {key: array if key == "n" else array.reshape(shape) for key, array in numbers.items()}
    return _space(name, np.dtype(texts["dtype"]), shaped)


def _parsed(text: str) -> np.ndarray:
    """Read the numbers in the printed form of an array."""
    return np.array(re.sub(r"[][(),]", " ", text).split(), float).squeeze()


def _from_pickled(pickled: PickledObject) -> gym.Space[Any]:
    state = pickled.state
    if pickled.name == "Dict":
        parts = entries_of(state["spaces"]).items()
        return gym.spaces.Dict([(key, _from_pickled(part)) for key, part in parts])
    numbers = {key: array_of(state[key]) for key in _NUMBERS if key in state}
    return _space(pickled.name, dtype_of(state["dtype"]), numbers)


def _space(name: str, dtype: Any, numbers: dict[str, np.ndarray]) -> gym.Space[Any]:
    if name == "Box":
        low, high = (numbers[key].astype(dtype) for key in ("low", "high"))
        return gym.spaces.Box(low, high, dtype=dtype)
    whole = {key: values.astype(np.int64) for key, values in numbers.items()}
    if name == "Discrete":
        return gym.spaces.Discrete(int(whole["n"]), start=int(whole.get("start", 0)))
    if name == "MultiDiscrete":
        return gym.spaces.MultiDiscrete(whole["nvec"], dtype, start=whole.get("start"))
    if name == "MultiBinary":
        return gym.spaces.MultiBinary(whole["n"].tolist())
    raise CustomPartError(f"the space {name}")
