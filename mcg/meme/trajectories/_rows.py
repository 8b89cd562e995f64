"""Observations as rows of one array. Dicts and tuples become records, so nothing is pickled.

A tuple's fields are `#0`, `#1` and so on. A dict's are its keys, except that any but a plain
string is written as `#=` and its `repr`.
"""

import ast
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

# A record needs a field, so an empty tuple or dict gets this one.
EMPTY_FIELDS: dict[type, str] = {tuple: "#()", dict: "#{}"}
_MARK = "#"  # Starts the name of every field that is not a dict's own key.
_LITERAL = "#="  # Starts a name whose rest is a key's `repr`.
_TEXT_GUARD = "\x01"  # NumPy drops a string's trailing NULs, unless something follows them.


def field_name(key: Any) -> str:
    """Return the field for a dict's key, or raise `ValueError` if it could not be read back."""
    key = key.item() if isinstance(key, np.generic) else key
    if type(key) is str and key.isprintable() and key[:1] not in ("", _MARK):
        return key
    name = _LITERAL + ascii(int(key) if isinstance(key, int) and type(key) is not bool else key)
    if _key(name) != key:
        raise ValueError(f"its key {key!r} is neither a string, a number nor a tuple of those")
    return name


def tuple_field(index: int) -> str:
    """Return the field for a tuple's part."""
    return f"{_MARK}{index}"


def guarded(text: str) -> str:
    """Return text in the form in which an array holds it."""
    return text + _TEXT_GUARD if text.endswith(("\0", _TEXT_GUARD)) else text


def from_row(row: Any) -> Any:
    """Return a new copy of the observation that a row holds."""
    names = row.dtype.names
    if not names:
        return str(row).removesuffix(_TEXT_GUARD) if isinstance(row, str) else row.copy()
    if names[0] in EMPTY_FIELDS.values():
        return () if names[0] == EMPTY_FIELDS[tuple] else {}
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
    """Undo `field_name`."""
    if name.startswith(_LITERAL):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            key = ast.literal_eval(name.removeprefix(_LITERAL))
            hash(key)  # Raises `TypeError` for what cannot be a key, such as a list.
            return key
    return name
