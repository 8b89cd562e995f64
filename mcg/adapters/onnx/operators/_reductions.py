"""Reductions along axes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mcg.adapters.onnx.operators._arguments import OperatorTable, integers
from mcg.agents.graph import Value, apply, log_sum_exp, reduce

_Reduction = Callable[[Value, list[int], bool], Value]
"""A function of a value, its axes, and whether those are kept with a size of 1."""


def _operator(reduction: _Reduction) -> Callable[..., Value]:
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


def _argmax(x: Value, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Value:
    if select_last_index:
        raise ValueError("select_last_index is not supported")
    return reduce("argmax", x, [axis], bool(keepdims))


REDUCTIONS: OperatorTable = {
    "ArgMax": _argmax,
    "ReduceL2": _operator(_l2_norm),
    "ReduceLogSumExp": _operator(_log_sum_exp),
    "ReduceMax": _operator(partial(reduce, "max")),
    "ReduceMean": _operator(partial(reduce, "mean")),
    "ReduceMin": _operator(_min),
    "ReduceSum": _operator(partial(reduce, "sum")),
}
