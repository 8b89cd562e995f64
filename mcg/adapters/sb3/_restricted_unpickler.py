"""A restricted unpickler, which gives only data. Nothing that a pickle names is ever run."""

import pickletools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_CONTAINERS = {"EMPTY_DICT": dict, "EMPTY_LIST": list, "EMPTY_SET": list}
_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_LITERALS = ("INT", "LONG", "FLOAT", "UNICODE", "BYTE")
_IGNORED = ("PROTO", "FRAME", "READONLY_BUFFER")


@dataclass(eq=False)
class PickledObject:
    """What a pickle says about an object, in place of the object.

    Attributes:
        name: That of its class, or of the function that would make it, without the module.
        arguments: What that would be called with.
        state: Usually its attributes, as a dict.
        entries: Its items, if it is a mapping.
        members: Its items, if it is a sequence.
    """

    name: str
    arguments: Any = ()
    state: Any = None
    entries: dict[Any, Any] = field(default_factory=dict)
    members: list[Any] = field(default_factory=list)


def unpickle_as_data(data: bytes) -> Any:
    """Return a pickle's plain values as they are, and a `PickledObject` for any other object."""
    stack: list[Any] = []
    outer: list[list[Any]] = []
    memo: dict[Any, Any] = {}
    try:
        for opcode, argument, _ in pickletools.genops(data):
            name, marked = opcode.name, []
            if pickletools.markobject in opcode.stack_before:
                marked, stack = stack, outer.pop()
            if name == "MARK":
                outer.append(stack)
                stack = []
            elif name == "MEMOIZE" or name.endswith("PUT"):
                memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
            elif name.endswith("GET"):
                stack.append(memo[argument])
            elif name not in (*_IGNORED, "POP_MARK", "STOP"):
                _apply(name, argument, stack, marked)
        return stack.pop()
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError("it is not a whole pickle") from error


def _apply(name: str, argument: Any, stack: list[Any], marked: list[Any]) -> None:
    def take(count: int) -> list[Any]:
        return [stack.pop() for _ in range(count)][::-1]

    if name in _CONSTANTS:
        stack.append(_CONSTANTS[name])
    elif name in _CONTAINERS:
        stack.append(_CONTAINERS[name]())
    elif any(word in name for word in _LITERALS):
        stack.append(argument)
    elif name in (*_TUPLES, "TUPLE", "FROZENSET"):
        stack.append(tuple(take(_TUPLES[name]) if name in _TUPLES else marked))
    elif name in ("GLOBAL", "STACK_GLOBAL"):
        stack.append(PickledObject(argument.split()[-1] if name == "GLOBAL" else take(2)[1]))
    elif name in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
        maker, arguments, *_ = take(3 if name == "NEWOBJ_EX" else 2)
        stack.append(PickledObject(maker.name, arguments))
    elif name == "BUILD":
        [stack[-1].state] = take(1)
    elif name in ("SETITEM", "SETITEMS"):
        flat = take(2) if name == "SETITEM" else marked
        entries_of(stack[-1]).update(zip(flat[::2], flat[1::2], strict=True))
    elif name in ("APPEND", "APPENDS", "ADDITEMS"):
        added = take(1) if name == "APPEND" else marked
        members_of(stack[-1]).extend(added)
    elif name == "POP":
        stack.pop()
    else:
        raise ValueError(f"its pickle uses {name}, which plain data does not")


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
        case PickledObject("_reconstruct", _, (_, shape, kind, is_fortran, data)):
            order = "F" if is_fortran else "C"
        case PickledObject("_frombuffer", (data, kind, shape, order, *more)):
            order, axes = ("C", *more) if order == "K" else (order, None)
        case PickledObject("scalar", (kind, data)):
            shape, order = (), "C"
        case _:
            raise ValueError("an array is missing")
    values = np.frombuffer(data, dtype_of(kind)).reshape(shape, order=order)  # type: ignore[call-overload]
    return (values.transpose(axes) if axes else values).astype(values.dtype.newbyteorder("="))


def dtype_of(value: Any) -> np.dtype[Any]:
    """Return the number type that a pickled dtype stands for."""
    match value:
        case PickledObject("dtype", (str(code), *_), (_, str(byte_order), *_)) if (
            code[:1] in "biuf"
        ):
            return np.dtype(byte_order + code)
    raise ValueError("an array holds something other than numbers")
