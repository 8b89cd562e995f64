"""Rounding a model's head to 8 bits, in a way that gives the same weights on every machine.

The blocks are rounded plainly, but the head needs care. Its inputs have a large constant part and a
few large dimensions, which magnify any error in a weight. So three things are done first.

1. The mean column is taken from all columns. That shifts all logits alike, which a softmax ignores.
2. The mean input is taken from the inputs, and its exact product becomes the bias.
3. Each row is multiplied by a factor, and its input is divided by that, as in SmoothQuant (Xiao et
   al., 2023). The factor grows with the input's standard deviation, and shrinks with the row's.

The inputs are measured on fixed token ids, with the rounded blocks. So no text, tokenizer or
library takes part, and every sum has a fixed order.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg.priors.models.compiled._int8_linear import Int8Linear
from mcg.priors.models.compiled._layers import Layers, Projection
from mcg.priors.models.compiled._linear import Weights
from mcg.priors.models.compiled._network import CompiledLM

# The head's inputs are measured on this many tokens.
_CALIBRATION_TOKENS = 128
# Their ids are multiples of this prime, which spreads them over the vocabulary.
_CALIBRATION_STRIDE = 7919
# Each variance gains this share of their mean, since an input may vary more on other tokens.
_VARIANCE_FLOOR = 2.0**-7


def with_rounded_head(network: CompiledLM) -> Layers:
    """Return the layers of a network whose blocks are rounded, with the rest rounded too."""
    layers = network.layers
    count = min(_CALIBRATION_TOKENS, network.context_length)
    tokens = tuple(index * _CALIBRATION_STRIDE % network.size for index in range(count))
    # A text's first position has activations unlike any other's.
    inputs = network.head_inputs(tokens, max(count - 1, 1))
    # The embedding is rounded apart even if it is tied, since the head's factors would spoil it.
    return layers._replace(
        embedding=Int8Linear.of(_all_columns(layers.embedding).T),
        head=_rounded_head(layers.head or layers.embedding, inputs),
    )


def _rounded_head(exact: Projection, inputs: Floats) -> Int8Linear:
    """Round a head whose typical inputs have shape (positions, width)."""
    centre, columns = _mean(inputs), _all_columns(exact)
    columns -= _mean(columns).astype(np.float32)
    input_sizes, row_sizes = _standard_deviations(inputs - centre), _standard_deviations(columns)
    factors = np.sqrt(np.sqrt(input_sizes) / row_sizes).astype(np.float32)
    columns *= factors
    head = Int8Linear.of(columns.T, bias=exact(centre[None])[0])
    return head._replace(centre=centre, gain=1.0 / factors.astype(np.float64))


def _all_columns(layer: Projection) -> Weights:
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
