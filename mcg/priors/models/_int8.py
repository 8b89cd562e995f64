"""The 8-bit arithmetic. It has the same bits on every machine, and no release may change them.

Each column of a weight is rounded to multiples of a step of its own, and so are each position's
inputs. The inputs get 16 bits, since a language model has a few huge ones, beside which 8 bits
would lose the rest (Dettmers et al., 2022).

Integer sums do not depend on their order, so the processor's widest dot products give the same
bits as plain ones. LLVM recognises the sum of two neighbouring products as `vpdpwssd` with VNNI,
and as `pmaddwd` on any other x86-64. Elsewhere it multiplies and adds.

No sum overflows. A product is at most 32,767 * 127 in size. A 32-bit sum takes at most 512 of them,
which make 2,130,641,408, and that is less than 2**31. Those sums are added up in float64, where
whole numbers are exact up to 2**53. That would take over two billion rows.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

from mcg._portable import Floats, VectorCode, has_avx512, inline_kernel
from mcg.priors.models._linear import Linear, Weights, in_panels
from mcg.priors.models._threads import parallel_for

# Fewer weights than this are read sooner than another thread wakes.
_MIN_WEIGHTS_PER_CORE = 2**22
# Multiplying by this many positions takes about as long as reading the weights.
_POSITIONS_PER_READ = 8
# No step is smaller than this, so that a row or column of zeros divides by no zero.
_MIN_STEP = 2.0**-100
# Masks the sign of a float64 number.
_MAGNITUDE_BITS = 2**63 - 1

# No input is larger than this, in either direction.
_MAX_INPUT = 32_767
# Likewise for a weight.
_MAX_WEIGHT = 127
# The columns in a panel. Two rows of a panel are then one cache line.
_LANES = 32
# A 32-bit sum takes this many pairs of rows.
_PAIRS_PER_SUM = 256
# The processor is asked to fetch the weights this many bytes ahead.
_FETCH_AHEAD = 4096
# The sums of this many positions fit in the registers together. It affects only the speed.
_TILE = 8 if has_avx512() else 2
# Each variance gains this share of their mean, since an input may vary more on other tokens.
_VARIANCE_FLOOR = 2.0**-7


class Int8Linear(NamedTuple):
    """Computes `(inputs - centre) * gain @ weight + bias`, where `weight` is rounded to 8 bits.

    Attributes:
        rows: The number of inputs.
        columns: The number of outputs.
        panels: The rounded weight in steps, of shape (panels, pairs of rows, lanes, 2).
        steps: Each column's, of shape (panels * lanes,).
        bias: Of that shape too.
        centre: Of shape (rows,).
        gain: Of shape (rows,).
    """

    rows: int
    columns: int
    panels: NDArray[np.int8]
    steps: Floats
    bias: Floats
    centre: Floats
    gain: Floats

    @classmethod
    def of(cls, weight: Weights, bias: Weights | Floats | None = None) -> "Int8Linear":
        """Round a weight of shape (rows, columns). The bias has shape (columns,)."""
        rows, columns = weight.shape
        largest = np.maximum(weight.max(axis=0), -weight.min(axis=0))
        if not np.isfinite(largest).all():
            raise ValueError("some of its weights are NaN or infinite")
        steps = np.maximum(largest / np.float32(_MAX_WEIGHT), np.float32(_MIN_STEP))
        rounded = np.zeros((rows + rows % 2, columns), np.int8)
        rounded[:rows] = np.rint(weight / steps)
        panels = in_panels(rounded, _LANES).reshape(-1, len(rounded) // 2, 2, _LANES)
        padding = (0, len(panels) * _LANES - columns)
        return cls(
            rows=rows,
            columns=columns,
            panels=np.ascontiguousarray(panels.swapaxes(2, 3)),
            steps=np.pad(steps.astype(np.float64), padding),
            bias=np.pad(np.zeros(columns) if bias is None else bias.astype(np.float64), padding),
            centre=np.zeros(rows),
            gain=np.ones(rows),
        )

    def __call__(self, inputs: Floats) -> Floats:
        """Map shape (positions, rows) to (positions, columns)."""
        positions = len(inputs)
        rounded = np.zeros((positions, 2 * self.panels.shape[1]), np.int16)
        input_steps = np.empty(positions)
        _round_inputs(inputs, self.centre, self.gain, rounded, input_steps)
        outputs = np.empty((positions, len(self.bias)))
        work = partial(_multiply, rounded, input_steps, self.panels, self.steps, self.bias, outputs)
        reads = self.panels.size * (1 + positions // _POSITIONS_PER_READ)
        parallel_for(work, len(self.panels), reads // _MIN_WEIGHTS_PER_CORE)
        return outputs[:, : self.columns]

    def lookup(self, indices: ArrayLike) -> Floats:
        """Return some of the rounded weight's columns, of shape (indices, rows)."""
        panels, lanes = np.divmod(indices, _LANES)
        rounded = self.panels[panels, :, lanes].reshape(len(panels), -1)[:, : self.rows]
        return rounded * self.steps[np.asarray(indices), None]


@inline_kernel
def _round_inputs(
    inputs: Floats, centre: Floats, gain: Floats, rounded: NDArray[np.int16], steps: Floats
) -> None:
    """Round each position's inputs to steps, so that the largest takes all 16 bits.

    An input that is NaN or infinite makes the step so too, and with it all the outputs.
    """
    rows = np.uint64(inputs.shape[1])
    for position in range(len(inputs)):
        # Magnitudes sort as their bits do, with NaN last, and a loop over integers vectorises.
        largest_bits = np.int64(0)
        for i in range(rows):
            value = np.float64((inputs[position, i] - centre[i]) * gain[i])
            largest_bits = max(largest_bits, value.view(np.int64) & _MAGNITUDE_BITS)
        step = np.int64(largest_bits).view(np.float64) / _MAX_INPUT + _MIN_STEP
        steps[position] = step
        if step < np.inf:
            steps_a_unit = 1.0 / step
            for i in range(rows):
                value = (inputs[position, i] - centre[i]) * gain[i]
                rounded[position, i] = np.int32(np.rint(value * steps_a_unit))


@inline_kernel
def _multiply(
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
        column = np.uint64(panel * _LANES)
        for position in range(positions):
            for lane in range(np.uint64(_LANES)):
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
            for lane in range(np.uint64(_LANES)):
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
    pairs_of_inputs = ir.VectorType(ir.IntType(16), 2 * _LANES)
    pairs_of_words = ir.VectorType(word, 2 * _LANES)
    doubles = ir.VectorType(ir.DoubleType(), _LANES)

    def generate(*given: Any) -> Any:
        code = VectorCode(*given)
        emit = code.builder
        inputs, panels, outputs, first, panel, low, high, _ = code.arguments
        positions = [code.index(first, plus=i) for i in range(count.literal_value)]
        sums = [code.variable(ir.VectorType(word, _LANES)(None)) for _ in positions]
        with code.loop(low, high) as pair:
            weights = emit.sext(panels.load(2 * _LANES, panel, pair, 0, 0), pairs_of_words)
            panels.prefetch(_FETCH_AHEAD, panel, pair, 0, 0)
            for position, running in zip(positions, sums, strict=True):
                both = emit.bitcast(inputs.load(2, position, code.index(pair, 2)), word)
                factors = emit.bitcast(code.broadcast(both, _LANES), pairs_of_inputs)
                products = emit.mul(emit.sext(factors, pairs_of_words), weights)
                even = code.shuffle(products, products, range(0, 2 * _LANES, 2))
                odd = code.shuffle(products, products, range(1, 2 * _LANES, 2))
                emit.store(emit.add(emit.load(running), emit.add(even, odd)), running)
        column = code.index(panel, _LANES)
        for position, running in zip(positions, sums, strict=True):
            added = emit.sitofp(emit.load(running), doubles)
            outputs.store(
                emit.fadd(outputs.load(_LANES, position, column), added), position, column
            )
        return code.index(count.literal_value)

    return types.intp(inputs, panels, outputs, *[types.intp] * 4, count), generate


def rounded_embedding(exact: Linear | Int8Linear) -> Int8Linear:
    """Round an embedding. That is done even if it is tied, as the head's factors would spoil it."""
    return Int8Linear.of(_all_columns(exact).T)


def rounded_head(exact: Linear | Int8Linear, inputs: Floats) -> Int8Linear:
    """Round a head whose typical inputs have shape (positions, width).

    Those have a large constant part and a few large dimensions, which magnify any error in a
    weight. So three things are done first, with every sum in a fixed order.

    1. The mean column is taken from all columns. That shifts all logits alike.
    2. The mean input is taken from the inputs, and its exact product becomes the bias.
    3. Each row is multiplied by a factor, and its input is divided by that, as in SmoothQuant (Xiao
       et al., 2023). It grows with the input's standard deviation, and shrinks with the row's.
    """
    centre, columns = _mean(inputs), _all_columns(exact)
    columns -= _mean(columns).astype(np.float32)
    input_sizes, row_sizes = _standard_deviations(inputs - centre), _standard_deviations(columns)
    factors = np.sqrt(np.sqrt(input_sizes) / row_sizes).astype(np.float32)
    columns *= factors
    head = Int8Linear.of(columns.T, bias=exact(centre[None])[0])
    return head._replace(centre=centre, gain=1.0 / factors.astype(np.float64))


def _all_columns(layer: Linear | Int8Linear) -> Weights:
    """Return a copy of a layer's weight, of shape (columns, rows)."""
    return layer.lookup(range(layer.columns)).astype(np.float32, copy=False)


def _standard_deviations(centred: Floats | Weights) -> Floats:
    """Map shape (samples, width) to (width,). None of the results is zero."""
    variances = _mean(sample * sample for sample in centred)
    return np.sqrt(variances + (_VARIANCE_FLOOR * _mean(variances) or 1.0))


def _mean(rows: Iterable[Any]) -> Any:
    """Add up along the first axis in float64 and in order, which NumPy's mean does not promise."""
    total, count = np.float64(0.0), 0
    for row in rows:
        total, count = total + row, count + 1
    return total / count
