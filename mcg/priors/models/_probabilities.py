"""From logits to probabilities that are the same on every machine: snapping, top k and top p.

A snapped row gives the same bits as `snapped_softmax`. But it takes a quarter of the memory, and a
table can stand in for the exponential of each token.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from mcg._portable import LOGIT_STEPS, Floats, Ints, exp, inline_kernel
from mcg._utils.errors import McgError

SnappedRow = NDArray[np.uint16]
"""How many steps of the grid each logit lies below the largest, of shape (vocabulary,)."""

# The portable `exp` is constant below -700, so no finite logit needs to lie lower than this.
_DEEPEST = 700 * LOGIT_STEPS
# Stands for a logit of -inf.
_IMPOSSIBLE = _DEEPEST + 1

# One mass in this many is sampled, to rule most of the others out before they are partitioned.
_SAMPLE_STRIDE = 32

# Positive floats sort as their bits do. Without this many low bits, an octave has 16 buckets.
_IGNORED_BITS = 48


def snap(logits: Floats, temperature: float) -> SnappedRow:
    """Divide logits of shape (vocabulary,) by the temperature, and round them to the grid."""
    largest = logits.item(logits.argmax()) / temperature  # It is quicker than `max`, and finds NaN.
    if not math.isfinite(largest):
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


def keep_top_k(masses: Floats, count: int | None) -> Floats:
    """Return a copy with all but the `count` largest masses zeroed. Ties go to the lower index."""
    if count is None or count >= len(masses):
        return masses.copy()
    sample = masses[::_SAMPLE_STRIDE]
    bound = np.partition(sample, -count)[-count] if count < len(sample) else 0.0
    candidates = (masses >= bound).nonzero()[0]
    values = masses[candidates]
    least = np.partition(values, -count)[-count]
    top = candidates[values >= least]
    kept = np.zeros(len(masses))
    kept[top] = masses[top]
    surplus = len(top) - count
    if surplus:  # Several tokens tie for the last place.
        kept[top[masses[top] == least][-surplus:]] = 0.0
    return kept


def top_k_of(row: SnappedRow, count: int) -> tuple[Ints, Floats]:
    """Return the tokens that `keep_top_k` leaves of a row's softmax, and their masses normalised.

    Counting tokens by their depth on the grid spares every array of the vocabulary's size.
    """
    tokens, masses = np.empty(count, np.int64), np.empty(count)
    counts = np.zeros(row.item(row.argmax()) + 1, np.int32)
    kept = _top_k_of(row, _exponentials(), counts, tokens, masses)
    return tokens[:kept], masses[:kept]


@inline_kernel
def _top_k_of(
    row: SnappedRow, exponentials: Floats, counts: NDArray[np.int32], tokens: Ints, masses: Floats
) -> int:
    whole = 0.0
    for depth in row:
        whole += exponentials[depth]
        counts[depth] += 1
    last, room = 0, len(tokens)  # The deepest that is kept, and how many of those.
    while last < min(len(counts) - 1, _DEEPEST) and counts[last] < room:
        last, room = last + 1, room - counts[last]
    kept, left = 0, 0.0
    for token in range(len(row)):
        if row[token] < last or (row[token] == last and room > 0):
            room -= row[token] == last
            tokens[kept], masses[kept] = token, exponentials[row[token]] / whole
            kept, left = kept + 1, left + masses[kept]
    for index in range(kept):
        masses[index] /= left
    return kept


def keep_top_p(masses: Floats, share: float) -> Floats:
    """Keep the fewest, largest masses that hold `share` of the total, and zero the rest in a copy.

    This is nucleus sampling (Holtzman et al., 2020). `masses` has shape (vocabulary,) and need not
    sum to one. Ties go to the lower index.

    Sorting a whole vocabulary would take as long as a small model's forward pass. So the masses
    are added up, in a fixed order, in buckets of similar size, and only the last bucket is sorted.
    """
    buckets = masses.view(np.int64) >> _IGNORED_BITS
    ranks = buckets.max() - buckets  # The largest masses have rank 0.
    reached = np.cumsum(np.bincount(ranks, masses))
    needed = share * reached[-1]
    last_rank = np.searchsorted(reached, needed)

    border = np.flatnonzero(ranks == last_rank)
    border = border[np.argsort(-masses[border], kind="stable")]
    before = reached[last_rank - 1] if last_rank else 0.0
    count = np.searchsorted(before + np.cumsum(masses[border]), needed) + 1

    kept = masses * (ranks <= last_rank)
    kept[border[count:]] = 0.0
    return kept
