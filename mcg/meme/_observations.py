"""Observations as rows of one array. Dicts and tuples become records, so nothing is pickled.

An environment may vary its number types, its containers and the order of its keys from step to
step. The first observation, read with the help of its space, fixes the schema for the rest.

A tuple's fields are `#0`, `#1` and so on. A dict's are its keys, except that any but a plain
string is written as `#=` and its `repr`.
"""

import ast
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces

from mcg._utils.errors import McgError, first_line

# A value of these is one array, even if the environment gives it as a tuple.
_ARRAY_SPACES = (spaces.Box, spaces.MultiBinary, spaces.MultiDiscrete)
# A value of these has no fixed size, so no row can hold it.
_VARYING_SPACES = (spaces.Sequence, spaces.Graph, spaces.OneOf)

# A record needs a field, so an empty tuple or dict gets this one.
_EMPTY_FIELDS: dict[type, str] = {tuple: "#()", dict: "#{}"}
_MARK = "#"  # Starts the name of every field that is not a dict's own key.
_LITERAL = "#="  # Starts a name whose rest is a key's `repr`.
_TEXT_GUARD = "\x01"  # NumPy drops a string's trailing NULs, unless something follows them.


def schema_of(value: Any, space: Any, path: str = "observation") -> "Schema":
    """Choose the schema, or refuse a field by its name. A space that does not fit is ignored."""
    if isinstance(space, _VARYING_SPACES):
        raise _unstorable(path, f"the size of a {type(space).__name__} space is not fixed")
    if isinstance(value, Mapping):
        parts = space.spaces if isinstance(space, spaces.Dict) else {}
        return _Record(dict, dict(value), parts, path)
    if isinstance(space, spaces.Tuple) and isinstance(value, tuple | list | np.ndarray):
        return _Record(tuple, dict(enumerate(value)), dict(enumerate(space.spaces)), path)
    if isinstance(value, tuple) and not isinstance(space, _ARRAY_SPACES):
        return _Record(tuple, dict(enumerate(value)), {}, path)
    return _Text(path) if isinstance(value, str) else _Numbers(value, space, path)


class Schema:
    """How one field is stored.

    Attributes:
        dtype: Of a row, with its shape. It grows to hold the longest text so far.
    """

    dtype: np.dtype

    def cells(self, value: Any) -> Any:
        """Return a copy of a value, as NumPy takes it for a row of `dtype`."""
        raise NotImplementedError


class _Numbers(Schema):
    def __init__(self, value: Any, space: Any, path: str) -> None:
        self._path = path
        first, declared = self._as_array(value), getattr(space, "dtype", None)
        self._type, self._shape = first.dtype, first.shape
        if declared is not None and declared.kind in "biuf":
            both = np.promote_types(first.dtype, declared)
            # NumPy promotes int64 with uint64 to a float, which would lose digits.
            mixed_signs = both.kind == "f" and "f" not in (first.dtype.kind, declared.kind)
            self._type = declared if mixed_signs else both
        self._type = np.dtype(self._type.str)  # A file cannot tell `long` from `long long`.
        self.dtype = np.dtype((self._type, self._shape))

    def cells(self, value: Any) -> np.ndarray:
        if type(value) is np.ndarray and value.dtype == self._type and value.shape == self._shape:
            return value.copy()
        array = self._as_array(value)
        if array.shape != self._shape:
            raise _unstorable(self._path, f"its shape was {self._shape}, and is now {array.shape}")
        stored = array.astype(self._type)
        if self._type.kind != "f" and not (array.dtype == self._type or (stored == array).all()):
            raise _unstorable(self._path, f"{array} is outside its space, of type {self._type}")
        return stored

    def _as_array(self, value: Any) -> np.ndarray:
        try:
            array = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise _unstorable(self._path, first_line(error)) from error
        if array.dtype.kind not in "biuf":
            raise _unstorable(self._path, f"{value!r:.40} is neither numbers nor one string")
        return array


class _Text(Schema):
    def __init__(self, path: str) -> None:
        self._path = path
        self.dtype = np.dtype("U1")

    def cells(self, value: Any) -> str:
        if not isinstance(value, str):
            raise _unstorable(self._path, f"it was text, and is now {value!r:.40}")
        text = _guarded(value)
        self.dtype = np.promote_types(self.dtype, f"U{len(text) or 1}")
        return text


class _Record(Schema):
    def __init__(self, kind: type, values: dict[Any, Any], parts: Any, path: str) -> None:
        self._kind, self._path = kind, path
        self._parts = {
            key: schema_of(value, parts.get(key), f"{path}[{key!r}]")
            for key, value in values.items()
        }
        try:
            self._names = list(map(_field_name if kind is dict else _tuple_field, values))
        except ValueError as error:
            raise _unstorable(path, str(error)) from error
        self._types: list[np.dtype] = []
        self.dtype = np.dtype([(_EMPTY_FIELDS[kind], np.bool_)])

    def cells(self, value: Any) -> tuple[Any, ...]:
        try:
            if len(value) != len(self._parts):
                raise LookupError
            values = [value[key] for key in self._parts]
        except (LookupError, TypeError) as error:
            cause = f"it was a {self._kind.__name__} with the fields {list(self._parts)!s:.80}"
            raise _unstorable(self._path, f"{cause}, and now has others") from error
        parts = self._parts.values()
        cells = tuple(part.cells(value) for part, value in zip(parts, values, strict=True))
        types = [part.dtype for part in parts]
        if types != self._types:  # At the first step, and whenever a text grows.
            self._types = types
            self.dtype = np.dtype(list(zip(self._names, types, strict=True)))
        return cells or (False,)


def _unstorable(path: str, cause: str) -> McgError:
    return McgError(f"a trajectory cannot store {path}: {cause}")


def _field_name(key: Any) -> str:
    """Return the field for a dict's key, or raise `ValueError` if it could not be read back."""
    key = key.item() if isinstance(key, np.generic) else key
    if type(key) is str and key.isprintable() and key[:1] not in ("", _MARK):
        return key
    name = _LITERAL + ascii(int(key) if isinstance(key, int) and type(key) is not bool else key)
    if _key(name) != key:
        raise ValueError(f"its key {key!r} is neither a string, a number nor a tuple of those")
    return name


def _tuple_field(index: int) -> str:
    """Return the field for a tuple's part."""
    return f"{_MARK}{index}"


def _guarded(text: str) -> str:
    """Return text in the form in which an array holds it."""
    return text + _TEXT_GUARD if text.endswith(("\0", _TEXT_GUARD)) else text


def from_row(row: Any) -> Any:
    """Return a new copy of the observation that a row holds."""
    names = row.dtype.names
    if not names:
        return str(row).removesuffix(_TEXT_GUARD) if isinstance(row, str) else row.copy()
    if names[0] in _EMPTY_FIELDS.values():
        return () if names[0] == _EMPTY_FIELDS[tuple] else {}
    if names[0].startswith(_MARK) and not names[0].startswith(_LITERAL):
        return tuple(from_row(row[name]) for name in names)
    return {_key(name): from_row(row[name]) for name in names}


def leaves(rows: np.ndarray) -> list[np.ndarray]:
    """Return the plain arrays inside an array of rows."""
    if not rows.dtype.names:
        return [rows]
    return [leaf for name in rows.dtype.names for leaf in leaves(rows[name])]


@lru_cache(maxsize=4096)
def _key(name: str) -> Any:
    """Undo `_field_name`."""
    if name.startswith(_LITERAL):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            key = ast.literal_eval(name.removeprefix(_LITERAL))
            hash(key)  # Raises `TypeError` for what cannot be a key, such as a list.
            return key
    return name
