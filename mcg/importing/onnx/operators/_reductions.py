"""Reductions along axes."""

import functools
import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcg.agents.graph import Value, apply, concatenate, log_sum_exp, rearrange, reduce, spend
from mcg.importing.onnx.operators._arguments import OperatorTable, integers
from mcg.importing.onnx.operators._arithmetic import absolute

_Reduction = Callable[[Value, list[int], bool], Value]
"""A function of a value, its axes, and whether those are kept with a size of 1."""


def _with_axes(reduction: _Reduction) -> Callable[..., Value]:
    """Give a reduction the arguments that all of ONNX's `Reduce` operators have."""

    def run(x: Value, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Value:
        axes = [] if axes is None else integers(axes)
        if not axes and not noop_with_empty_axes:
            axes = list(range(x.ndim))
        return reduction(x, axes, bool(keepdims))

    return run


def _min(x: Value, axes: list[int], keepdims: bool) -> Value:
    return -1 * reduce("max", -1 * x, axes, keepdims)


def _l2_norm(x: Value, axes: list[int], keepdims: bool) -> Value:
    return apply("sqrt", reduce("sum", x * x, axes, keepdims))


def _log_sum_exp(x: Value, axes: list[int], keepdims: bool) -> Value:
    # The axes have a size of 1 by then, so the maximum only drops them.
    return reduce("max", log_sum_exp(x, axes), axes, keepdims)


def _sum_of(function: Callable[[Value], Value]) -> _Reduction:
    return lambda x, axes, keepdims: reduce("sum", function(x), axes, keepdims)


def _product(x: Value, axes: list[int], keepdims: bool) -> Value:
    for axis in axes:
        x = functools.reduce(operator.mul, _slices(x, axis))
    return reduce("max", x, axes, keepdims)  # As above, this only drops the axes.


def _slices(x: Value, axis: int) -> list[Value]:
    """Cut along an axis, which is kept with a size of 1."""
    before = (slice(None),) * range(x.ndim)[axis]
    parts = []
    for index in range(x.shape[axis]):
        spend(0)  # Slicing a constant is no operation of the graph, but it takes time.
        parts.append(x[(*before, slice(index, index + 1))])
    return parts


def _cumulative_sum(x: Value, axis: Any, exclusive: int = 0, reverse: int = 0) -> Value:
    [axis] = integers(axis)
    direction = -1 if reverse else 1
    terms = _slices(x, axis)[::direction]
    if exclusive:
        terms = [np.zeros(terms[0].shape), *terms[:-1]]
    return concatenate(list(itertools.accumulate(terms))[::direction], axis)


def _argmax(x: Value, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Value:
    if select_last_index:
        flipped = rearrange(x, lambda array: np.flip(array, axis))
        return x.shape[axis] - 1 - _argmax(flipped, axis, keepdims)
    return reduce("argmax", x, [axis], bool(keepdims))


REDUCTIONS: OperatorTable = {
    "ArgMax": _argmax,
    "ArgMin": lambda x, **options: _argmax(-1.0 * x, **options),
    "CumSum": _cumulative_sum,
    "ReduceL1": _with_axes(_sum_of(absolute)),
    "ReduceL2": _with_axes(_l2_norm),
    "ReduceLogSumExp": _with_axes(_log_sum_exp),
    "ReduceMax": _with_axes(partial(reduce, "max")),
    "ReduceMean": _with_axes(partial(reduce, "mean")),
    "ReduceMin": _with_axes(_min),
    "ReduceProd": _with_axes(_product),
    "ReduceSum": _with_axes(partial(reduce, "sum")),
    "ReduceSumSquare": _with_axes(_sum_of(lambda x: x * x)),
}
