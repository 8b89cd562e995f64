"""A multilayer perceptron that gives the same bits on every machine.

A linear algebra library orders its sums by the processor that it runs on, which changes the last
bits. Here each output adds its inputs one after another, in float64, and the loop is vectorised
across the outputs instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcg._portable import TINY, Floats, Ints, fingerprint_of, kernel
from mcg._utils.errors import McgError
from mcg.agents._activations import ACTIVATIONS, COMMON_ACTIVATIONS, activate, log
from mcg.agents._agent import Network
from mcg.agents._normalisation import Normaliser
from mcg.agents.spaces import Layout, flat_size, flatten

Layer = tuple[ArrayLike, ArrayLike]
"""A weight of shape (outputs, inputs), and a bias of shape (outputs,)."""


class MLP(Network):
    """Linear layers with activations between them: float32 weights, evaluated in float64.

    Args:
        observations: The layout of the observation space.
        layers: From the input to the output.
        activations: One of `ACTIVATIONS` after each layer but the last. The default is SiLU.
        limit: Clips the last layer's values, on both sides of zero.
        variance: The layer of generalised state-dependent exploration (gSDE), from the squares of
            the last one's inputs to variances. Their log standard deviations follow the other
            outputs.
        statistics: Standardises each observation first.
    """

    def __init__(
        self,
        observations: Layout,
        layers: Sequence[Layer],
        activations: Sequence[str] | None = None,
        limit: float | None = None,
        variance: Layer | None = None,
        statistics: Normaliser | None = None,
    ) -> None:
        if not layers:
            raise McgError("the network has no layers")
        if limit is not None and not limit > 0:
            raise McgError(f"the network's limit must be above 0, not {limit}")
        default_activations = ["SiLU"] * (len(layers) - 1)
        self.observations = observations
        self.limit = limit
        self.statistics = statistics
        self.activations = default_activations if activations is None else list(activations)
        self._packed = _PackedLayers(flat_size(observations), layers, self.activations)
        self.layers = self._packed.layers
        widths = self._packed.widths.tolist()
        self._noise = _PackedLayers(widths[-2], [variance], []) if variance else None
        self.variance = self._noise.layers[0] if self._noise else None
        self.outputs = widths[-1] + (len(self.variance[1]) if self.variance else 0)

        self.options: dict[str, Any] = {}  # Those that differ from the defaults.
        if self.activations != default_activations:
            self.options["activations"] = self.activations
        if limit:
            self.options["limit"] = limit
        self.fingerprint = self._fingerprint()

    def _fingerprint(self) -> str:
        """Hash only the parts that it has, so that an older agent keeps its fingerprint."""
        parts = [self.observations, self._packed.widths.tolist(), self._packed.packed.tobytes()]
        if self.options:
            parts.append(self.options)
        if self._noise:
            parts.append(self._noise.packed.tobytes())
        if self.statistics:
            parts += [list(self.statistics.moments), self.statistics.identity()]
        return fingerprint_of(*parts)

    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        if self.statistics:
            observation = self.statistics(observation)
        hidden, outputs = self._packed(flatten(self.observations, observation))
        if self.limit:
            outputs = outputs.clip(-self.limit, self.limit)
        if self._noise:
            _, variances = self._noise(hidden * hidden)
            outputs = np.append(outputs, [log(max(each, TINY)) / 2 for each in variances])
        return outputs, None


class _PackedLayers:
    """Checked layers, packed for the kernel.

    Attributes:
        layers: Each weight and bias, in float32.
        widths: Of the input and then of each layer's output. Shape (layers + 1,).
        packed: Each layer's bias and then its transposed weight, end to end. Shape (parameters,).
    """

    def __init__(self, inputs: int, layers: Sequence[Layer], activations: list[str]) -> None:
        self.layers = [(np.array(w, "<f4", order="C"), np.array(b, "<f4")) for w, b in layers]
        widths = [inputs]
        for index, (weight, bias) in enumerate(self.layers):
            if bias.ndim != 1 or not bias.size or weight.shape != (bias.size, widths[-1]):
                raise McgError(
                    f"layer {index} has a weight of shape {weight.shape} and a bias of shape "
                    f"{bias.shape}, which do not fit its {widths[-1]} inputs"
                )
            widths.append(bias.size)
        for name in activations:
            if name not in ACTIVATIONS:
                raise McgError(f"the network's {name} is none of {', '.join(ACTIVATIONS)}")
        if len(activations) != len(layers) - 1:
            raise McgError(f"{len(activations)} activations do not fit {len(layers)} layers")
        self.widths = np.array(widths, np.int64)
        self.packed = np.concatenate([part for w, b in self.layers for part in (b, w.T.ravel())])
        self._functions = np.array([*map(ACTIVATIONS.index, [*activations, "Identity"])], np.int64)
        self._has_rare = None if COMMON_ACTIVATIONS.issuperset(activations) else True
        if not np.isfinite(self.packed).all():
            raise McgError("the network's weights hold NaN or infinity")

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the last layer's inputs and outputs."""
        return _forward(self.packed, self.widths, self._functions, self._has_rare, values)


@kernel
def _forward(
    packed: NDArray[np.float32],
    widths: Ints,
    functions: Ints,
    has_rare: bool | None,
    values: Floats,
) -> tuple[Floats, Floats]:
    """Run packed layers on `values`, and return the last layer's inputs and outputs."""
    start, inputs = 0, values
    for layer, width in enumerate(widths[1:]):
        inputs, values = values, packed[start : start + width].astype(np.float64)
        start += width
        # The inner loop runs across outputs, so it vectorises while each sum keeps its order.
        for unit in range(0, len(inputs), 2):  # Two at a time, which halves the loads and stores.
            other = unit + 1 if unit + 1 < len(inputs) else unit
            a, b = inputs[unit], inputs[other] if other > unit else 0.0
            # Unsigned indices spare a check for negative ones, and two zero inputs are skipped.
            first, second = np.uint64(start + unit * width), np.uint64(start + other * width)
            for output in range(np.uint64(width if a != 0.0 or b != 0.0 else 0)):
                value = values[output] + a * np.float64(packed[first + output])
                values[output] = value + b * np.float64(packed[second + output])
        start += len(inputs) * width
        activate(values, functions[layer], has_rare)
    return inputs, values
