"""Causal attention (Vaswani et al., 2017), with every sum in a fixed order.

A score adds its products from the first to the last, and an output adds its values from the
earliest position on. Vectors only ever hold different sums. The past is taken in groups of
positions, with all heads inside each group, so that memory is read in order.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from mcg._portable import Floats, Ints, VectorCode, exp, inline_kernel

# The lanes of a vector, and so the positions in a group.
_LANES = 8
# The type of such a vector.
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)


def score_space(heads: int, length: int) -> Floats:
    """Return scratch space for `attend`, for texts of up to `length` tokens."""
    return np.empty((heads, length + _LANES))


@inline_kernel
def attend(qkv: Floats, stored: NDArray[Any], path: Ints, scores: Floats, outputs: Floats) -> None:
    """Store the keys and values of a path's last positions, and let each attend to its past.

    Args:
        qkv: A row of queries, keys and values for each of those positions. Neighbouring heads may
            share keys and values. The queries are scaled in place.
        stored: Shape (slots, keys and values), in float32 or float64.
        path: The slot of each position.
        scores: From `score_space`.
        outputs: Shape (positions, queries). It must start as zeros.
    """
    heads, width, key_width = len(scores), outputs.shape[1], stored.shape[1] // 2
    head_width, sharing = width // heads, width // key_width
    vectors = head_width // _LANES
    leftover = range(vectors * _LANES, head_width)
    scale = 1.0 / np.sqrt(head_width)
    for new in range(len(qkv)):
        length = len(path) - len(qkv) + new + 1
        row, output = qkv[new], outputs[new]
        # These loops have unsigned indices, since a test for negative ones stops vectorisation.
        for i in range(np.uint64(2 * key_width)):
            stored[path[length - 1], i] = row[np.uint64(width) + i]
        for i in range(np.uint64(width)):
            row[i] *= scale

        for first in range(0, length, _LANES):
            slots = _group(path, first, length)
            for head in range(heads):
                query, key = head * head_width, head // sharing * head_width
                _score(row[query:], stored, slots, key, vectors, scores[head, first:])
                for i in leftover:
                    for past in range(_LANES):
                        scores[head, first + past] += row[query + i] * stored[slots[past], key + i]
        for head in range(heads):
            _softmax(scores[head], length)

        for first in range(0, length, _LANES):
            slots = _group(path, first, length)
            for head in range(heads):
                query, value = head * head_width, key_width + head // sharing * head_width
                _add_values(scores[head, first:], stored, slots, value, vectors, output[query:])
                for i in leftover:
                    for past in range(_LANES):
                        output[query + i] += (
                            scores[head, first + past] * stored[slots[past], value + i]
                        )


@inline_kernel
def _group(path: Ints, first: int, length: int) -> tuple[int, ...]:
    """Return the slots of eight positions. Past the text's end, its last slot is repeated."""
    last = length - 1
    return (
        path[first], path[min(first + 1, last)], path[min(first + 2, last)],
        path[min(first + 3, last)], path[min(first + 4, last)], path[min(first + 5, last)],
        path[min(first + 6, last)], path[min(first + 7, last)],
    )  # fmt: skip


@inline_kernel
def _softmax(scores: Floats, length: int) -> None:
    """Turn the first `length` scores into weights, and give the rest of their group none."""
    padded = (length + _LANES - 1) // _LANES * _LANES  # Whole vectors leave no slow remainder.
    top, whole = scores[0], 0.0
    for i in range(length):
        top = scores[i] if scores[i] > top else top
    at = np.uint64(0)
    while at < np.uint64(padded):  # LLVM does not vectorise this one as a loop over a range.
        scores[at] = exp(scores[at] - top)
        at += np.uint64(1)
    for i in range(length):
        whole += scores[i]
    for i in range(np.uint64(padded)):
        scores[i] /= whole
    for i in range(length, padded):
        scores[i] = 0.0


@intrinsic
def _score(_: Any, query: Any, stored: Any, slots: Any, key: Any, vectors: Any, scores: Any) -> Any:
    """Write the dot products of a query with a group's keys, over the first `vectors` vectors."""

    def generate(*given: Any) -> None:
        code = VectorCode(*given)
        emit = code.builder
        query, stored, slots, key, vectors, scores = code.arguments
        sums = code.variable(_DOUBLES(None))
        with code.loop(0, vectors) as vector:
            factors = query.load(_LANES, code.index(vector, _LANES))
            keys = _load_group(code, stored, slots, code.index(vector, _LANES, plus=key))
            for terms in _transposed(code, [emit.fmul(factors, each) for each in keys]):
                emit.store(emit.fadd(emit.load(sums), terms), sums)
        scores.store(emit.load(sums), 0)

    return types.void(query, stored, slots, types.intp, types.intp, scores), generate


@intrinsic
def _add_values(
    _: Any, weights: Any, stored: Any, slots: Any, value: Any, vectors: Any, output: Any
) -> Any:
    """Add a group's weighted values to the first `vectors` vectors of an output."""

    def generate(*given: Any) -> None:
        code = VectorCode(*given)
        emit = code.builder
        weights, stored, slots, value, vectors, output = code.arguments
        factors = [code.broadcast(weights.item(past), _LANES) for past in range(_LANES)]
        with code.loop(0, vectors) as vector:
            sums = output.load(_LANES, code.index(vector, _LANES))
            values = _load_group(code, stored, slots, code.index(vector, _LANES, plus=value))
            for term in map(emit.fmul, factors, values):
                sums = emit.fadd(sums, term)
            output.store(sums, code.index(vector, _LANES))

    return types.void(weights, stored, slots, types.intp, types.intp, output), generate


def _load_group(code: VectorCode, stored: Any, slots: Any, column: Any) -> list[Any]:
    """Emit the load of one vector from each slot of a group, in float64."""
    emit = code.builder
    loaded = [stored.load(_LANES, emit.extract_value(slots, i), column) for i in range(_LANES)]
    return [each if each.type == _DOUBLES else emit.fpext(each, _DOUBLES) for each in loaded]


def _transposed(code: VectorCode, rows: list[Any]) -> list[Any]:
    """Emit the transposition of a square of vectors, by swapping ever larger blocks."""
    rows = list(rows)
    for size in (1, 2, 4):
        upper = [_LANES + lane - size if lane & size else lane for lane in range(_LANES)]
        lower = [lane + size for lane in upper]
        for index in (index for index in range(_LANES) if not index & size):
            pair = rows[index], rows[index + size]
            rows[index], rows[index + size] = code.shuffle(*pair, upper), code.shuffle(*pair, lower)
    return rows
