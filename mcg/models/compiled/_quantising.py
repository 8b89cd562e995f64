"""Rounding a model's head to 8 bits, in a way that gives the same weights on every machine.

The blocks are rounded plainly, but the head needs care. Its inputs have a large constant part and a
few large dimensions, which magnify any error in a weight. So three things are done first.

1. The mean column is taken from all columns. That shifts all logits alike, which a softmax ignores.
2. The mean input is taken from the inputs, and its exact product becomes the bias.
3. Each row is multiplied by the square root of its input's standard deviation, and the input is
   divided by it. This is the smoothing of AWQ (Lin et al., 2024), with a fixed exponent.

The inputs are measured on fixed token ids, with the rounded blocks. So no text, tokenizer or
library takes part, and every sum has a fixed order.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcg.models.compiled._int8_linear import Int8Linear
from mcg.models.compiled._layers import Layers, Projection
from mcg.models.compiled._network import CompiledLM
from mcg.portable import Floats

# The head's inputs are measured on this many tokens.
_CALIBRATION_TOKENS = 128
# Their ids are multiples of this prime, which spreads them over the vocabulary.
_CALIBRATION_STRIDE = 7919
# An input that hardly varies there may vary elsewhere. So this share of the mean variance is added.
_VARIANCE_FLOOR = 2.0**-7


def with_rounded_head(network: CompiledLM) -> Layers:
    """Return the layers of a network whose blocks are rounded, with the rest rounded too."""
    layers = network.layers
    count = min(_CALIBRATION_TOKENS, network.context_length)
    tokens = tuple(index * _CALIBRATION_STRIDE % network.size for index in range(count))
    # A text's first position has activations unlike any other's.
    inputs = network.head_inputs(tokens, max(count - 1, 1))
    if layers.head is None:
        return layers._replace(embedding=_rounded_head(layers.embedding, inputs))
    embedding = Int8Linear.of(layers.embedding.lookup(range(network.size)).T.astype(np.float32))
    return layers._replace(embedding=embedding, head=_rounded_head(layers.head, inputs))


def _rounded_head(exact: Projection, inputs: Floats) -> Int8Linear:
    """Round a head whose typical inputs have shape (positions, width)."""
    centre = _mean(inputs)
    variance = _mean((inputs - centre) * (inputs - centre))
    floor = _VARIANCE_FLOOR * _mean(variance) or 1.0
    smoothing = np.sqrt(np.sqrt(variance + floor)).astype(np.float32)
    columns = exact.lookup(range(exact.columns)).astype(np.float32, copy=False)
    mean_column = _mean(columns).astype(np.float32)
    columns -= mean_column
    columns *= smoothing
    head = Int8Linear.of(columns.T, bias=exact(centre[None])[0])
    gain = 1.0 / smoothing.astype(np.float64)
    return head._replace(centre=centre, gain=gain, mean_column=mean_column.astype(np.float64))


def _mean(rows: Iterable[Any]) -> Any:
    """Add up along the first axis in float64 and in order, which NumPy's mean does not promise."""
    total, count = np.float64(0.0), 0
    for row in rows:
        total, count = total + row, count + 1
    return total / count
