"""Reading a model's pickles as data. Nothing that a pickle names is ever run.

A pickle can run code only through the classes and functions that `find_class` hands it, as the
documentation of `pickle` explains. Here each of those is an inert stand-in that records what it is
given. Arrays and spaces are then rebuilt from those records by our own code.

A zip file's `data` is JSON. An *entry* of it that JSON cannot hold is a pickle beside its text.
"""

import base64
import io
import pickle
import pickletools
import re
from typing import Any, Self

import gymnasium as gym
import numpy as np

_PICKLED = ":serialized:"  # The key of an entry's pickle, in base 64.
_TYPE = ":type:"  # The key of the text of its class.
_NUMBERS = ("low", "high", "n", "nvec", "start")  # The attributes that define a space.

DAMAGE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, AssertionError, RecursionError)
"""What reading a damaged value can raise."""


class CustomPartError(Exception):
    """A model has a part that only unpickling could rebuild. The text names that part."""


class _PickledObject:
    """What a pickle says about an object, in place of the object.

    Attributes:
        name: The name of its class, or of the function that would make it, without the module.
        arguments: What that would be called with.
        state: Usually its attributes, as a dict.
        entries: Its items, if it is a mapping.
        members: Its items, if it is a sequence.
    """

    __match_args__ = ("name", "arguments", "state")
    name: str
    arguments: tuple[Any, ...]
    state: Any = None
    entries: dict[Any, Any]
    members: list[Any]

    def __new__(cls, *arguments: Any, **_: Any) -> Self:
        self = super().__new__(cls)
        self.arguments, self.entries, self.members = arguments, {}, []
        return self

    def __call__(self, *arguments: Any) -> Self:
        return type(self)(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def extend(self, members: Any) -> None:
        self.members += members


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return type("_PickledObject", (_PickledObject,), {"name": name})


def unpickle_as_data(data: bytes) -> Any:
    """Return a pickle's plain values as they are, and a `_PickledObject` for any other object."""
    # Python allocates whatever size or memo index a pickle states, so those are checked first.
    for opcode, index, _ in pickletools.genops(data):
        if opcode.name[:3] == "EXT" or ("PUT" in opcode.name and (index or 0) > len(data)):
            raise ValueError(f"its pickle uses {opcode.name} as plain data does not")
    try:
        return _Unpickler(io.BytesIO(data)).load()
    except (pickle.UnpicklingError, EOFError, OverflowError) as error:
        raise ValueError("it is not a whole pickle") from error


def attributes_of(value: Any) -> dict[str, Any]:
    """Return the attributes of a live object, or of a pickled one."""
    return value.state if isinstance(value, _PickledObject) else vars(value)


def entries_of(value: Any) -> dict[Any, Any]:
    """Return the items of a dict, or of a pickled mapping."""
    return value.entries if isinstance(value, _PickledObject) else value


def members_of(value: Any) -> list[Any]:
    """Return the items of a list, or of a pickled sequence."""
    return value.members if isinstance(value, _PickledObject) else value


def array_of(value: Any) -> np.ndarray:
    """Return the array that plain numbers, or a pickled NumPy array, stand for."""
    if isinstance(value, int | float | tuple | list | np.ndarray | np.generic):
        return np.array(value, float if isinstance(value, tuple | list) else None)
    axes = None
    match value:
        case _PickledObject("_reconstruct", _, (_, shape, dtype, is_fortran, data)):
            order = "F" if is_fortran else "C"
        case _PickledObject("_frombuffer", (data, dtype, shape, order, *more)):
            order, axes = ("C", *more) if order == "K" else (order, None)
        case _PickledObject("scalar", (dtype, data)):
            shape, order = (), "C"
        case _:
            raise ValueError("an array is missing")
    values = np.frombuffer(data, _dtype_of(dtype)).reshape(shape, order=order)  # type: ignore[call-overload]
    return (values.transpose(axes) if axes else values).astype(values.dtype.newbyteorder("="))


def _dtype_of(value: Any) -> np.dtype[Any]:
    """Return the number type that a pickled dtype stands for."""
    match value:
        case _PickledObject("dtype", (str(code), *_), (_, str(byte_order), *_)) if (
            code[:1] in "biuf"
        ):
            return np.dtype(byte_order + code)
    raise ValueError("an array holds something other than numbers")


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


def _from_pickled(pickled: _PickledObject) -> gym.Space[Any]:
    state = pickled.state
    if pickled.name == "Dict":
        parts = entries_of(state["spaces"]).items()
        return gym.spaces.Dict([(key, _from_pickled(part)) for key, part in parts])
    numbers = {key: array_of(state[key]) for key in _NUMBERS if key in state}
    return _space(pickled.name, _dtype_of(state["dtype"]), numbers)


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
