"""The type of each operator's result, and the integer arithmetic that follows from it.

A graph holds every number as a float64, so types are tracked beside it. An integer result is
rounded toward zero, and one of 8 or 16 bits wraps around. Wider integers are exact up to 2**53.
"""

from typing import Any

import numpy as np

from mcg.agents.graph import Value, apply
from mcg.importing.onnx.operators._elementwise import LOGIC, cast

_GIVES_INDICES = ("ArgMax", "ArgMin", "Shape", "Size")
_GIVES_ITS_ATTRIBUTE = ("Constant", "ConstantOfShape", "RandomNormal", "RandomNormalLike")
_TYPED_BY_INPUT = {"OneHot": 2, "Where": 1}  # Any other result has the type of input 0.
# These can give a fraction for integers.
_ROUNDED = ("Div", "Erf", "Gemm", "Pow", "ReduceL2", "ReduceLogSumExp", "ReduceMean")
# These can leave a narrow type's range.
_WRAPPED = ("Abs", "Add", "Cast", "Div", "Mul", "Neg", "Sub")
_MAX_WRAPPED_BYTES = 2  # No policy is expected to overflow a wider integer.


def result_type(
    operator: str, inputs: list[np.dtype], attributes: dict[str, Any], result: Value
) -> np.dtype:
    """Return the type of an operator's result, given the types of its inputs."""
    if operator == "Cast":
        return attributes["to"]
    if operator in _GIVES_INDICES:
        return np.dtype(np.int64)
    if operator in _GIVES_ITS_ATTRIBUTE:
        return result.dtype
    if operator in LOGIC and operator not in _TYPED_BY_INPUT:
        return np.dtype(bool)
    return inputs[_TYPED_BY_INPUT.get(operator, 0)]


def in_type(operator: str, result: Value, dtype: np.dtype) -> Value:
    """Turn a result that was computed on real numbers into the one that its type gives."""
    if dtype.kind not in "biu" and dtype.itemsize < 2:
        raise ValueError(f"the quantised type {dtype} is not supported")
    if dtype.kind in "OSU":
        raise ValueError("strings are not supported")
    if dtype.kind not in "iu":
        return result
    if operator in _ROUNDED:
        result = cast(result, np.dtype(np.int64))
    if operator in _WRAPPED and dtype.itemsize <= _MAX_WRAPPED_BYTES:
        lowest = float(np.iinfo(dtype).min)
        period = 2.0 ** (8 * dtype.itemsize)
        result = result - period * apply("floor", (result - lowest) / period)
    return result
