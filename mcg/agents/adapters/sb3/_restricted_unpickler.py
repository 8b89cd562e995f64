"""A restricted unpickler, which gives only data. Nothing that a pickle names is ever run.

A pickle can run code only through the classes and functions that `find_class` hands it, as the
documentation of `pickle` explains. Here each of those is an inert stand-in that records what it is
given. Arrays and spaces are then rebuilt from those records by our own code.
"""

import io
import pickle
import pickletools
from typing import Any, Self

import numpy as np


class PickledObject:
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
        return type("PickledObject", (PickledObject,), {"name": name})


def unpickle_as_data(data: bytes) -> Any:
    """Return a pickle's plain values as they are, and a `PickledObject` for any other object."""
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
    return value.state if isinstance(value, PickledObject) else vars(value)


def entries_of(value: Any) -> dict[Any, Any]:
    """Return the items of a dict, or of a pickled mapping."""
    return value.entries if isinstance(value, PickledObject) else value


def members_of(value: Any) -> list[Any]:
    """Return the items of a list, or of a pickled sequence."""
    return value.members if isinstance(value, PickledObject) else value


def array_of(value: Any) -> np.ndarray:
    """Return the array that plain numbers, or a pickled NumPy array, stand for."""
    if isinstance(value, int | float | tuple | list | np.ndarray | np.generic):
        return np.array(value, float if isinstance(value, tuple | list) else None)
    axes = None
    match value:
        case PickledObject("_reconstruct", _, (_, shape, dtype, is_fortran, data)):
            order = "F" if is_fortran else "C"
        case PickledObject("_frombuffer", (data, dtype, shape, order, *more)):
            order, axes = ("C", *more) if order == "K" else (order, None)
        case PickledObject("scalar", (dtype, data)):
            shape, order = (), "C"
        case _:
            raise ValueError("an array is missing")
    values = np.frombuffer(data, dtype_of(dtype)).reshape(shape, order=order)  # type: ignore[call-overload]
    return (values.transpose(axes) if axes else values).astype(values.dtype.newbyteorder("="))


def dtype_of(value: Any) -> np.dtype[Any]:
    """Return the number type that a pickled dtype stands for."""
    match value:
        case PickledObject("dtype", (str(code), *_), (_, str(byte_order), *_)) if (
            code[:1] in "biuf"
        ):
            return np.dtype(byte_order + code)
    raise ValueError("an array holds something other than numbers")
