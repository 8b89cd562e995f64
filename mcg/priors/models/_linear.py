"""A linear layer whose sums keep one order, however many inputs and cores share the work.

A linear algebra library orders its sums by the processor and the batch, which changes the last bits
of a logit. Here the weights are stored in panels of neighbouring columns, and vector
instructions only ever work on different outputs.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

from mcg._portable import Floats, VectorCode, has_avx512, inline_kernel
from mcg.priors.models._threads import parallel_for

Weights = NDArray[np.float32]

# The columns in a panel. One row of a panel is then one cache line.
_LANES = 16
# Fewer weights than this are read sooner than another thread wakes.
_MIN_WEIGHTS_PER_CORE = 2**18
# The processor is asked to fetch the weights this many bytes ahead.
_FETCH_AHEAD = 8192
# The sums of this many positions are computed together. It affects only the speed.
_TILE = 8 if has_avx512() else 4


class Linear(NamedTuple):
    """Computes `inputs @ weight + bias` in float64, from float32 weights.

    An output starts as its bias, and takes four rows at a time: `+= (a + b) + (c + d)`. Leftover
    rows follow one by one. Only different outputs are computed side by side.

    Attributes:
        rows: The number of inputs.
        columns: The number of outputs.
        panels: The weight, of shape (panels, rows, lanes).
        bias: Of shape (panels * lanes,).
    """

    rows: int
    columns: int
    panels: Weights
    bias: Weights

    @classmethod
    def of(cls, weight: Weights, bias: Weights | None = None) -> "Linear":
        """Pack a weight of shape (rows, columns), and a bias of shape (columns,)."""
        rows, columns = weight.shape
        panels = in_panels(weight, _LANES)
        padded_bias = np.zeros(len(panels) * _LANES, np.float32)
        padded_bias[:columns] = 0.0 if bias is None else bias
        return cls(rows, columns, panels, padded_bias)

    def __call__(self, inputs: Floats) -> Floats:
        """Map shape (positions, rows) to (positions, columns)."""
        outputs = np.empty((len(inputs), len(self.bias)))
        if (parts := self.panels.size // _MIN_WEIGHTS_PER_CORE) > 1:
            work = partial(_multiply, inputs, self.panels, self.bias, outputs)
            parallel_for(work, len(self.panels), parts)
        else:  # A small model's product takes little longer than that call.
            _multiply(inputs, self.panels, self.bias, outputs, 0, len(self.panels))
        return outputs[:, : self.columns]

    def lookup(self, indices: ArrayLike) -> Weights:
        """Return some of the weight's columns, of shape (indices, rows)."""
        panels, lanes = np.divmod(indices, _LANES)
        return self.panels[panels, :, lanes]


def in_panels(weight: NDArray[Any], lanes: int) -> NDArray[Any]:
    """Rearrange shape (rows, columns) as (panels, rows, lanes), padded with zero columns."""
    rows, columns = weight.shape
    whole, rest = divmod(columns, lanes)
    panels = np.zeros((whole + bool(rest), rows, lanes), weight.dtype)
    panels[:whole] = weight[:, : columns - rest].reshape(rows, whole, lanes).swapaxes(0, 1)
    panels[whole:, :, :rest] = weight[:, columns - rest :]
    return panels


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
            if left >= _TILE:
                position += _tile(inputs, panels, outputs, position, panel, rows // 4, _TILE)
            elif left >= 4:
                position += _tile(inputs, panels, outputs, position, panel, rows // 4, 4)
            elif left >= 2:
                position += _tile(inputs, panels, outputs, position, panel, rows // 4, 2)
            else:
                position += _tile(inputs, panels, outputs, position, panel, rows // 4, 1)
        for row in range(rows - rows % 4, rows):
            for position in range(positions):
                for lane in range(_LANES):
                    outputs[position, column + lane] += (
                        inputs[position, row] * panels[panel, row, lane]
                    )


@intrinsic(prefer_literal=True)
def _tile(
    _: Any, inputs: Any, panels: Any, outputs: Any, first: Any, panel: Any, groups: Any, count: Any
) -> Any:
    """Add a panel's groups of four rows to `count` positions' outputs, and return `count`."""
    if not isinstance(count, types.IntegerLiteral) or panels.layout + outputs.layout != "CC":
        return None
    doubles = ir.VectorType(ir.DoubleType(), _LANES)

    def generate(*given: Any) -> Any:
        code = VectorCode(*given)
        emit = code.builder
        inputs, panels, outputs, first, panel, groups, _ = code.arguments
        positions = [code.index(first, plus=i) for i in range(count.literal_value)]
        column = code.index(panel, _LANES)
        sums = [code.variable(outputs.load(_LANES, at, column)) for at in positions]
        with code.loop(0, groups) as group:
            rows = [code.index(group, 4, plus=i) for i in range(4)]
            weights = [emit.fpext(panels.load(_LANES, panel, row, 0), doubles) for row in rows]
            for row in rows:
                panels.prefetch(_FETCH_AHEAD, panel, row, 0)
            for position, running in zip(positions, sums, strict=True):
                factors = [code.broadcast(inputs.item(position, row), _LANES) for row in rows]
                a, b, c, d = map(emit.fmul, factors, weights)
                four = emit.fadd(emit.fadd(a, b), emit.fadd(c, d))
                emit.store(emit.fadd(emit.load(running), four), running)
        for position, running in zip(positions, sums, strict=True):
            outputs.store(emit.load(running), position, column)
        return code.index(count.literal_value)

    return types.intp(inputs, panels, outputs, *[types.intp] * 3, count), generate
