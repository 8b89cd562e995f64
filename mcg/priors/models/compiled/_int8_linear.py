"""A linear layer with 8-bit weights, whose outputs have the same bits on every machine.

Each column of the weight is rounded to multiples of a step of its own, and so are each position's
inputs. The inputs get 16 bits, since a language model has a few huge ones, beside which 8 bits
would lose the rest (Dettmers et al., 2022). Trajectories rest on this arithmetic, so it is frozen.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcg._portable import Floats, inline_kernel
from mcg.priors.models._threads import parallel_for
from mcg.priors.models.compiled._int8_product import LANES, MAX_INPUT, MAX_WEIGHT, multiply
from mcg.priors.models.compiled._linear import Weights, in_panels

# Fewer weights than this are read sooner than another thread wakes.
_MIN_WEIGHTS_PER_CORE = 2**22
# Multiplying by this many positions takes about as long as reading the weights.
_POSITIONS_PER_READ = 8
# No step is smaller than this, so that a row or column of zeros divides by no zero.
_MIN_STEP = 2.0**-100
# Masks the sign of a float64 number.
_MAGNITUDE_BITS = 2**63 - 1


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
        steps = np.maximum(largest / np.float32(MAX_WEIGHT), np.float32(_MIN_STEP))
        rounded = np.zeros((rows + rows % 2, columns), np.int8)
        rounded[:rows] = np.rint(weight / steps)
        panels = in_panels(rounded, LANES).reshape(-1, len(rounded) // 2, 2, LANES)
        padding = (0, len(panels) * LANES - columns)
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
        work = partial(multiply, rounded, input_steps, self.panels, self.steps, self.bias, outputs)
        reads = self.panels.size * (1 + positions // _POSITIONS_PER_READ)
        parallel_for(work, len(self.panels), reads // _MIN_WEIGHTS_PER_CORE)
        return outputs[:, : self.columns]

    def lookup(self, indices: ArrayLike) -> Floats:
        """Return some of the rounded weight's columns, of shape (indices, rows)."""
        panels, lanes = np.divmod(indices, LANES)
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
        step = np.int64(largest_bits).view(np.float64) / MAX_INPUT + _MIN_STEP
        steps[position] = step
        if step < np.inf:
            steps_a_unit = 1.0 / step
            for i in range(rows):
                value = (inputs[position, i] - centre[i]) * gain[i]
                rounded[position, i] = np.int32(np.rint(value * steps_a_unit))
