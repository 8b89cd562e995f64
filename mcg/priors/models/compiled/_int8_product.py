"""The exact product of 16-bit inputs and 8-bit weights.

Integer sums do not depend on their order, so the processor's widest dot products give the same
bits as plain ones. LLVM recognises the sum of two neighbouring products as `vpdpwssd` with VNNI,
and as `pmaddwd` on any other x86-64. Elsewhere it multiplies and adds.

No sum overflows. A product is at most 32,767 * 127 in size. A 32-bit sum takes at most 512 of them,
which make 2,130,641,408, and that is less than 2**31. Those sums are added up in float64, where
whole numbers are exact up to 2**53. That would take over two billion rows.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from mcg._portable import Floats, VectorCode, has_avx512, inline_kernel

MAX_INPUT = 32_767
"""No input is larger than this, in either direction."""
MAX_WEIGHT = 127
"""Likewise for a weight."""
LANES = 32
"""The columns in a panel. Two rows of a panel are then one cache line."""

# A 32-bit sum takes this many pairs of rows.
_PAIRS_PER_SUM = 256
# The processor is asked to fetch the weights this many bytes ahead.
_FETCH_AHEAD = 4096
# The sums of this many positions fit in the registers together. It affects only the speed.
_TILE = 8 if has_avx512() else 2


@inline_kernel
def multiply(
    inputs: NDArray[np.int16],
    input_steps: Floats,
    panels: NDArray[np.int8],
    weight_steps: Floats,
    bias: Floats,
    outputs: Floats,
    start: int,
    stop: int,
) -> None:
    """Compute `inputs @ weight * input_step * weight_step + bias` for panels `start` to `stop`.

    Args:
        inputs: Shape (positions, 2 * pairs).
        input_steps: Shape (positions,).
        panels: The weight, of shape (panels, pairs, lanes, 2). The last axis is a pair of rows.
        weight_steps: Shape (panels * lanes,).
        bias: Likewise.
        outputs: Shape (positions, panels * lanes).
        start: The first panel.
        stop: The one after the last.
    """
    positions, pairs = len(inputs), panels.shape[1]
    for panel in range(start, stop):
        column = np.uint64(panel * LANES)
        for position in range(positions):
            for lane in range(np.uint64(LANES)):
                outputs[position, column + lane] = 0.0
        for low in range(0, pairs, _PAIRS_PER_SUM):
            high = min(low + _PAIRS_PER_SUM, pairs)
            done = 0
            while done < positions:
                if positions - done >= _TILE:
                    done += _tile(inputs, panels, outputs, done, panel, low, high, _TILE)
                elif positions - done >= 2:
                    done += _tile(inputs, panels, outputs, done, panel, low, high, 2)
                else:
                    done += _tile(inputs, panels, outputs, done, panel, low, high, 1)
        for position in range(positions):
            input_step = input_steps[position]
            for lane in range(np.uint64(LANES)):
                at = column + lane
                outputs[position, at] = (
                    outputs[position, at] * input_step * weight_steps[at] + bias[at]
                )


@intrinsic(prefer_literal=True)
def _tile(
    _: Any,
    inputs: Any,
    panels: Any,
    outputs: Any,
    first: Any,
    panel: Any,
    low: Any,
    high: Any,
    count: Any,
) -> Any:
    """Add a panel's pairs from `low` to `high` to `count` positions' outputs. Return `count`."""
    layouts = {array.layout for array in (inputs, panels, outputs)}
    if not isinstance(count, types.IntegerLiteral) or layouts != {"C"}:
        return None
    word = ir.IntType(32)
    pairs_of_inputs = ir.VectorType(ir.IntType(16), 2 * LANES)
    pairs_of_words = ir.VectorType(word, 2 * LANES)
    doubles = ir.VectorType(ir.DoubleType(), LANES)

    def generate(*given: Any) -> Any:
        code = VectorCode(*given)
        emit = code.builder
        inputs, panels, outputs, first, panel, low, high, _ = code.arguments
        positions = [code.index(first, plus=i) for i in range(count.literal_value)]
        sums = [code.variable(ir.VectorType(word, LANES)(None)) for _ in positions]
        with code.loop(low, high) as pair:
            weights = emit.sext(panels.load(2 * LANES, panel, pair, 0, 0), pairs_of_words)
            panels.prefetch(_FETCH_AHEAD, panel, pair, 0, 0)
            for position, running in zip(positions, sums, strict=True):
                both = emit.bitcast(inputs.load(2, position, code.index(pair, 2)), word)
                factors = emit.bitcast(code.broadcast(both, LANES), pairs_of_inputs)
                products = emit.mul(emit.sext(factors, pairs_of_words), weights)
                even = code.shuffle(products, products, range(0, 2 * LANES, 2))
                odd = code.shuffle(products, products, range(1, 2 * LANES, 2))
                emit.store(emit.add(emit.load(running), emit.add(even, odd)), running)
        column = code.index(panel, LANES)
        for position, running in zip(positions, sums, strict=True):
            added = emit.sitofp(emit.load(running), doubles)
            outputs.store(emit.fadd(outputs.load(LANES, position, column), added), position, column)
        return code.index(count.literal_value)

    return types.intp(inputs, panels, outputs, *[types.intp] * 4, count), generate
