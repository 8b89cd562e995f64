"""A trial of our dispatcher and cache on the installed Numba, whose private parts they use."""

from functools import partial

import numpy as np

from mcg._portable._dispatcher import compile_kernel


@partial(compile_kernel, is_inlined=True)
def _scaled(value: float, factor: int) -> float:
    return value * factor


@partial(compile_kernel, is_inlined=False)
def _doubled(values: np.ndarray) -> np.ndarray:
    results = np.empty(len(values))
    for index in range(len(values)):
        results[index] = _scaled(values[index], 2)
    return results


@partial(compile_kernel, is_inlined=False)
def _last_doubled(values: np.ndarray) -> float:
    return _doubled(values)[-1]


def self_test() -> None:
    """Compile and run each kind of kernel and of call. Raise an exception if any goes wrong."""
    if _last_doubled(np.array([1.0, 2.5])) != 5.0:
        raise ArithmeticError("a trial kernel gave a wrong result")
