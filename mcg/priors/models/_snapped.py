"""A language model's snapped logits as small integers, and their softmax.

The probabilities have the same bits as those of `snapped_softmax`. But a snapped row takes a
quarter of their memory, and a table can stand in for the exponential of each token.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from mcg._portable import LOGIT_STEPS, Floats, exp, inline_kernel
from mcg._utils.errors import McgError

SnappedRow = NDArray[np.uint16]
"""How many steps of the grid each logit lies below the largest, of shape (vocabulary,)."""

# The portable `exp` is constant below -700, so no finite logit needs to lie lower than this.
_DEEPEST = 700 * LOGIT_STEPS
# Stands for a logit of -inf.
_IMPOSSIBLE = _DEEPEST + 1


def snap(logits: Floats, temperature: float) -> SnappedRow:
    """Divide logits of shape (vocabulary,) by the temperature, and round them to the grid."""
    largest = logits.max() / temperature
    if not np.isfinite(largest):
        raise McgError("the language model gave NaN or infinite logits")
    row = np.empty(len(logits), np.uint16)
    _snap(logits, temperature, largest, row)
    return row


def softmax(row: SnappedRow) -> Floats:
    """Return the probabilities, of shape (vocabulary,)."""
    masses = np.empty(len(row))
    _softmax(row, _exponentials(), masses)
    return masses


@cache
def _exponentials() -> Floats:
    table = np.zeros(_IMPOSSIBLE + 1)
    _fill_exponentials(table)
    return table


@inline_kernel
def _fill_exponentials(table: Floats) -> None:
    for depth in range(_IMPOSSIBLE):
        table[depth] = exp(-depth / LOGIT_STEPS)


@inline_kernel
def _snap(logits: Floats, temperature: float, largest: float, row: SnappedRow) -> None:
    top = np.floor(largest * LOGIT_STEPS + 0.5)
    for token in range(len(logits)):
        depth = top - np.floor(logits[token] / temperature * LOGIT_STEPS + 0.5)
        row[token] = np.int32(_IMPOSSIBLE if depth == np.inf else min(depth, _DEEPEST))


@inline_kernel
def _softmax(row: SnappedRow, exponentials: Floats, masses: Floats) -> None:
    whole = 0.0
    for token in range(len(row)):
        masses[token] = exponentials[row[token]]
        whole += exponentials[row[token]]
    for token in range(len(row)):
        masses[token] /= whole
