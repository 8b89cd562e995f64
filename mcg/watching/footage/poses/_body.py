"""What the reader of every format returns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mcg._portable import Floats


class Body(NamedTuple):
    """One rigid body of a file.

    Attributes:
        poses: Yields each time in seconds, with a pose of shape (7,): x, y and z in metres, and a
            quaternion's x, y, z and w. A pose is NaN where the body was lost.
        summary: Says what is taken as time, position and orientation.
        doubt: What the file leaves open and how to settle it, if anything.
    """

    poses: Callable[[], Iterator[tuple[float, Floats]]]
    summary: str
    doubt: str = ""
