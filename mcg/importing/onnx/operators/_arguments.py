"""What the families of operators share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcg.agents.graph import Tensor

OperatorTable = dict[str, Callable[..., Any]]
"""Functions by their ONNX names. Each returns a value, or a tuple with one for each output."""


def integers(values: Any) -> list[int]:
    """Return an input or an attribute that gives a shape or axes, and so must be constant."""
    if isinstance(values, Tensor):
        raise ValueError("a shape or an axis depends on the observation")
    return [int(value) for value in np.ravel(values)]
