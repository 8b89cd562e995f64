"""Telling a file's format, and choosing one of its bodies."""

import warnings
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.watching.footage.poses._bag import is_bag, read_bag
from mcg.watching.footage.poses._body import Body
from mcg.watching.footage.poses._euroc import read_euroc
from mcg.watching.footage.poses._motive import read_motive
from mcg.watching.footage.poses._ros1 import read_ros1
from mcg.watching.footage.poses._ros2 import read_ros2
from mcg.watching.footage.poses._text import Layout, Rows, body_of, read_rows
from mcg.watching.footage.poses._vicon import read_vicon

# A reader takes a file's rows, of which there is at least one. It returns each body's layout by
# its name, or None if the file is not of its format.
_TEXT_READERS: list[Callable[[Rows], dict[str, Layout] | None]] = [
    read_euroc,
    read_motive,
    read_ros1,
    read_ros2,
    read_vicon,
]
_MAX_NAMES_SHOWN = 30  # In the error that asks for --body.


def bodies_in(path: PathLike) -> dict[str, Body] | None:
    """Return a file's rigid bodies by name, or None if it is not of a format that is known here."""
    if is_bag(path):
        return read_bag(path)
    if not Path(path).is_file():  # Looking into a pipe would use up its first lines.
        return None
    for read in _TEXT_READERS:
        rows = read_rows(path)
        first = next(rows, None)
        try:
            layouts = read(chain([first], rows)) if first else None
        except McgError as error:
            raise McgError(f"{path}: {str(error).removeprefix(f'{path}, ')}") from error
        if layouts is not None:
            return {name: body_of(path, layout) for name, layout in layouts.items()}
    return None


def has_columns(path: PathLike, column_names: Sequence[str]) -> bool:
    """Say whether a text file's first row names all of these columns, which are in lower case."""
    _, first = next(read_rows(path), (0, []))
    return set(column_names) <= {cell.lower() for cell in first}


def choose_body(path: PathLike, bodies: dict[str, Body], name: str | None) -> Body:
    """Return the body that the user names, or else the only one."""
    if not bodies:
        raise McgError(f"{path} holds no rigid body, with a position and an orientation")
    if name is None and len(bodies) == 1:
        [name] = bodies
    if name not in bodies:
        found = f"{len(bodies)} bodies" if name is None else f"no body {name!r}"
        names = ", ".join(list(bodies)[:_MAX_NAMES_SHOWN])
        more = " and more" if len(bodies) > _MAX_NAMES_SHOWN else ""
        raise McgError(f"{path} holds {found}; choose with --body among {names}{more}")
    body = bodies[name]
    if body.doubt:
        warnings.warn(f"{path}: {body.doubt}", stacklevel=2)
    return body._replace(summary=f"the body {name!r} of {body.summary}")
