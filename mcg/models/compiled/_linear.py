"""A linear layer whose sums keep one order, however many inputs and cores share the work.

A linear algebra library orders its sums by the processor and the batch, which changes the last bits
of a logit. Here the weights are stored in panels of neighbouring columns, and vector
instructions only ever work on different outputs.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mcg.models._threads import parallel_for
from mcg.portable import Floats, inline_kernel

Weights = NDArray[np.float32]

# The columns in a panel. One row of a panel is then one cache line.
_LANES = 16
# Fewer weights than this are read sooner than another thread wakes.
_MIN_WEIGHTS_PER_CORE = 2**18
# The processor is asked to fetch the weights this many rows ahead.
_FETCH_AHEAD = 128
# The type of LLVM's `prefetch`.
_PREFETCH = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
# Its arguments: for reading, into the second-level cache, and of data.
_READ_INTO_L2 = [cgutils.int32_t(setting) for setting in (0, 2, 1)]


class Linear:
    """Computes `inputs @ weight + bias` in float64, from float32 weights of shape (rows, columns).

    An output starts as its bias, and takes four rows at a time: `+= (a + b) + (c + d)`. Leftover
    rows follow one by one. Only different outputs are computed side by side.
    """

    def __init__(self, weight: Weights, bias: Weights | None = None) -> None:
        self.shape = rows, columns = weight.shape
        whole, rest = divmod(columns, _LANES)
        self._panels = np.zeros((whole + bool(rest), rows, _LANES), np.float32)
        self._panels[:whole] = (
            weight[:, : columns - rest].reshape(rows, whole, _LANES).swapaxes(0, 1)
        )
        self._panels[whole:, :, :rest] = weight[:, columns - rest :]
        self._bias = np.zeros(len(self._panels) * _LANES, np.float32)
        self._bias[:columns] = 0.0 if bias is None else bias

    def __call__(self, inputs: Floats) -> Floats:
        """Map shape (positions, rows) to (positions, columns)."""
        outputs = np.empty((len(inputs), len(self._bias)))
        work = partial(_multiply, inputs, self._panels, self._bias, outputs)
        parallel_for(work, len(self._panels), self._panels.size // _MIN_WEIGHTS_PER_CORE)
        return np.ascontiguousarray(outputs[:, : self.shape[1]])

    def columns(self, indices: list[int]) -> Weights:
        """Return some of the weight's columns, of shape (indices, rows)."""
        panels, lanes = np.divmod(indices, _LANES)
        return self._panels[panels, :, lanes]


@inline_kernel
def _multiply(
    inputs: Floats, panels: Weights, bias: Weights, outputs: Floats, start: int, stop: int
) -> None:
    """Fill the outputs of some panels. Each is read from memory once, for all positions."""
    positions, rows = inputs.shape
    for panel in range(start, stop):
        column = panel * _LANES
        for position in range(positions):
            for lane in range(column, column + _LANES):
                outputs[position, lane] = bias[lane]
        position = 0
        while position < positions:
            left = positions - position
            if left >= 4:
                position += _tile(inputs, panels, outputs, position, panel, 4)
            elif left >= 2:
                position += _tile(inputs, panels, outputs, position, panel, 2)
            else:
                position += _tile(inputs, panels, outputs, position, panel, 1)
        for row in range(rows - rows % 4, rows):
            for position in range(positions):
                for lane in range(_LANES):
                    outputs[position, column + lane] += (
                        inputs[position, row] * panels[panel, row, lane]
                    )


@intrinsic(prefer_literal=True)
def _tile(
    _: Any, inputs: Any, panels: Any, outputs: Any, first: Any, panel: Any, count: Any
) -> Any:
    """Add a panel's groups of four rows to `count` positions' outputs, and return `count`.

    It is written in LLVM's vectors, since Numba would keep the running sums in memory.
    """
    if not isinstance(count, types.IntegerLiteral) or panels.layout + outputs.layout != "CC":
        return None
    wide, narrow = (ir.VectorType(kind, _LANES) for kind in (ir.DoubleType(), ir.FloatType()))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

    def generate(context: Any, code: Any, signature: Any, given: Any) -> Any:
        arrays = [context.make_array(signature.args[i])(context, code, given[i]) for i in range(3)]
        number = cgutils.intp_t
        prefetch = cgutils.get_or_insert_function(code.module, _PREFETCH, "llvm.prefetch.p0")

        def address(which: int, kind: Any, *index: Any) -> Any:
            item = cgutils.get_item_pointer(
                context, code, signature.args[which], arrays[which], index
            )
            return code.bitcast(item, kind.as_pointer())

        def broadcast(value: Any) -> Any:
            vector = code.insert_element(wide(None), value, number(0))
            return code.shuffle_vector(vector, vector, everywhere)

        positions = [code.add(given[3], number(i)) for i in range(count.literal_value)]
        targets = [address(2, wide, at, code.mul(given[4], number(_LANES))) for at in positions]
        sums = [cgutils.alloca_once_value(code, code.load(at, align=8)) for at in targets]
        groups = code.sdiv(code.extract_value(arrays[0].shape, 1), number(4))
        with cgutils.for_range(code, groups) as group:
            rows = [code.add(code.mul(group.index, number(4)), number(i)) for i in range(4)]
            stored = [address(1, narrow, given[4], row, number(0)) for row in rows]
            weights = [code.fpext(code.load(at, align=4), wide) for at in stored]
            for at in stored:  # Only a hint, so it may point past the array.
                ahead = code.bitcast(code.gep(at, [number(_FETCH_AHEAD)]), cgutils.voidptr_t)
                code.call(prefetch, [ahead, *_READ_INTO_L2])
            for position, running in zip(positions, sums, strict=True):
                factors = [code.load(address(0, ir.DoubleType(), position, row)) for row in rows]
                a, b, c, d = map(code.fmul, map(broadcast, factors), weights)
                four = code.fadd(code.fadd(a, b), code.fadd(c, d))
                code.store(code.fadd(code.load(running), four), running)
        for running, target in zip(sums, targets, strict=True):
            code.store(code.load(running), target, align=8)
        return number(count.literal_value)

    return types.intp(inputs, panels, outputs, types.intp, types.intp, count), generate
