"""Networks that give the same bits on every machine: a multilayer perceptron and its parts.

A linear algebra library orders its sums by the processor that it runs on, which changes the last
bits. Here each output adds its inputs one after another, in float64, and the loop is vectorised
across the outputs instead. The activations are PyTorch's stock ones, in portable arithmetic.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcg._portable import TINY, Floats, Ints, exp, fingerprint_of, inline_kernel, kernel, log2
from mcg._utils.errors import McgError, first_line
from mcg.agents.spaces import Layout, channels_first, flat_size, flatten

Layer = tuple[ArrayLike, ArrayLike]
"""A weight of shape (outputs, inputs), and a bias of shape (outputs,)."""

ACTIVATIONS = (
    "Identity",
    "SiLU",
    "ReLU",
    "Tanh",
    "LeakyReLU",
    "ELU",
    "GELU",
    "Sigmoid",
    "Softplus",
    "Mish",
)
"""As `torch.nn` names them, each with its default parameters. `activate` takes an index."""

# Compiled code names each by its index.
_IDENTITY = ACTIVATIONS.index("Identity")
_SILU = ACTIVATIONS.index("SiLU")
_RELU = ACTIVATIONS.index("ReLU")
_TANH = ACTIVATIONS.index("Tanh")
_LEAKY_RELU = ACTIVATIONS.index("LeakyReLU")
_ELU = ACTIVATIONS.index("ELU")
_GELU = ACTIVATIONS.index("GELU")
_SIGMOID = ACTIVATIONS.index("Sigmoid")
_SOFTPLUS = ACTIVATIONS.index("Softplus")

_COMMON_ACTIVATIONS = frozenset(ACTIVATIONS[: _TANH + 1])
"""A network that has only these need not wait for the others to be compiled."""

_LEAKY_SLOPE = 0.01  # PyTorch's default.
_LN_2 = 0.6931471805599453  # Written out, since the platform's logarithm may differ.
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)  # The standard normal density at zero.
_NORMAL_RANGE = 8.0  # Beyond this, the normal distribution function is within 1e-15 of 0 or 1.


class Network(ABC):
    """Maps an observation to the parameters of an action distribution."""

    observations: Layout
    outputs: int  # How many parameters it gives.
    fingerprint: str
    is_recurrent = False
    takes_mask = False  # Whether its observations are `ActionMask`'s, with the mask in them.
    transposes_images = False  # Whether it takes them with their channels last, too.

    @abstractmethod
    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        """Return shape (outputs,), and the next hidden state. An episode's first state is None."""

    def __call__(self, observation: Any) -> Floats:
        """Return the outputs at an episode's first step."""
        return self.step(observation, None)[0]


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
        statistics: "Normaliser | None" = None,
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

    def packed(self) -> tuple[NDArray[np.float32], Ints, Ints] | None:
        """Return `_forward`'s weights, widths and activations, if that kernel is all it needs."""
        layers = self._packed
        if self.statistics or self.limit or self.variance or layers.has_rare:
            return None
        return layers.packed, layers.widths, layers.functions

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
        self.functions = np.array([*map(ACTIVATIONS.index, [*activations, "Identity"])], np.int64)
        self.has_rare = None if _COMMON_ACTIVATIONS.issuperset(activations) else True
        if not np.isfinite(self.packed).all():
            raise McgError("the network's weights hold NaN or infinity")

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the last layer's inputs and outputs."""
        return _forward(self.packed, self.widths, self.functions, self.has_rare, values)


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


@dataclass(frozen=True, eq=False)
class Normaliser:
    """Standardises observations, as Stable-Baselines3's `VecNormalize` does once it is frozen.

    Attributes:
        moments: The mean and variance of each key of a dict, or under None those of an array.
            Each has the shape of that part of the observation, or of one frame of it.
        clip: The most standard deviations that an input may lie from its mean.
        epsilon: Added to each variance.
        per_frame: Whether frames were stacked afterwards, so that the moments are one frame's.
    """

    moments: dict[str | None, tuple[Floats, Floats]]
    clip: float
    epsilon: float
    per_frame: bool = False

    def __post_init__(self) -> None:
        for mean, variance in self.moments.values():
            is_valid = mean.shape == variance.shape and np.isfinite([mean, variance]).all()
            if not (is_valid and self.clip > 0 and (variance + self.epsilon > 0).all()):
                raise McgError("the normalisation statistics hold impossible numbers")

    def __call__(self, observation: Any) -> Any:
        """Return the observation with its standardised parts in float32."""
        is_dict = None not in self.moments
        try:
            raw = {
                key: np.asarray(observation[key] if is_dict else observation)
                for key in self.moments
            }
            if self.per_frame:
                parts = self._by_frame(raw)
            else:
                parts = {key: self._standardise(key, values) for key, values in raw.items()}
        except (ValueError, TypeError, LookupError) as error:
            raise McgError(f"cannot normalise the observation: {first_line(error)}") from error
        return {**observation, **parts} if is_dict else parts[None]

    def identity(self) -> list[Any]:
        """Return what a fingerprint hashes."""
        moments = [[mean.tolist(), variance.tolist()] for mean, variance in self.moments.values()]
        return [moments, self.clip, self.epsilon, *(["per frame"] if self.per_frame else [])]

    def _standardise(self, key: str | None, values: np.ndarray) -> np.ndarray:
        mean, variance = self.moments[key]
        if mean.shape != values.shape and mean.shape == channels_first(values.shape):
            mean, variance = mean.transpose(1, 2, 0), variance.transpose(1, 2, 0)
        if mean.shape != values.shape:
            raise ValueError(f"got shape {values.shape}, not {mean.shape}")
        standard = (values - mean) / np.sqrt(variance + self.epsilon)
        return np.minimum(np.maximum(standard, -self.clip), self.clip).astype(np.float32)

    def _by_frame(self, raw: Mapping[str | None, np.ndarray]) -> dict[str | None, np.ndarray]:
        """Standardise each real frame. The zeros that pad a new episode's stack stay zeros."""
        stacks = {key: _split(values, self.moments[key][0].shape) for key, values in raw.items()}
        # The newest frame is always real, and so is each one from the first that is not all zeros.
        *earlier, _ = zip(*(frames for frames, _ in stacks.values()), strict=True)
        real = (index for index, parts in enumerate(earlier) if any(part.any() for part in parts))
        first = next(real, len(earlier))
        return {
            key: np.concatenate(
                [*frames[:first], *(self._standardise(key, frame) for frame in frames[first:])],
                axis,
                dtype=np.float32,
            )
            for key, (frames, axis) in stacks.items()
        }


def _split(stack: np.ndarray, shape: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Return a stack's frames, oldest first, and the axis that they lie along."""
    count = stack.size // int(np.prod(shape))
    for axis in (-1, 0):
        if count and stack.shape[axis] % count == 0:
            frames = np.split(stack, count, axis)
            if shape in (frames[0].shape, channels_first(frames[0].shape)):
                return frames, axis
    raise ValueError(f"got shape {stack.shape}, which is no stack of {shape}")


@kernel
def activate(values: Floats, function: int, has_rare: bool | None = True) -> None:
    """Apply one of `ACTIVATIONS` in place. With `has_rare` None, only the common are compiled."""
    # The common ones have loops of their own, which vectorise.
    if function == _SILU:
        for index in range(len(values)):
            values[index] /= 1.0 + exp(-values[index])
    elif function == _TANH:
        for index in range(len(values)):
            values[index] = _tanh(values[index])
    elif function == _RELU:
        for index in range(len(values)):
            values[index] = 0.0 if values[index] < 0.0 else values[index]
    elif has_rare is not None and function != _IDENTITY:
        for index in range(len(values)):
            values[index] = _rare_activation(values[index], function)


@inline_kernel
def _tanh(x: float) -> float:
    """Return the hyperbolic tangent, to about 1e-16."""
    return 2.0 / (1.0 + exp(-2.0 * x)) - 1.0


@inline_kernel
def log(x: float) -> float:
    """Return the natural logarithm of a positive normal number."""
    return _LN_2 * log2(x)


@inline_kernel
def _rare_activation(x: float, function: int) -> float:
    if function == _LEAKY_RELU:
        return _LEAKY_SLOPE * x if x < 0.0 else x
    if function == _ELU:
        return exp(x) - 1.0 if x < 0.0 else x
    if function == _GELU:
        return x * _normal_cdf(x)
    if function == _SIGMOID:
        return 1.0 / (1.0 + exp(-x))
    softplus = max(x, 0.0) + log(1.0 + exp(-abs(x)))
    return softplus if function == _SOFTPLUS else x * _tanh(softplus)  # The last is Mish.


@inline_kernel
def _normal_cdf(x: float) -> float:
    """The normal distribution function, as 1/2 + density * (x + x^3/3 + x^5/15 + ...)."""
    if not abs(x) < _NORMAL_RANGE:
        return 1.0 if x > 0.0 else 0.0
    term, series, odd = x, x, 1.0
    while abs(term) > 1e-17 * abs(series):
        odd += 2.0
        term *= x * x / odd
        series += term
    return 0.5 + _NORMAL_PEAK * exp(-0.5 * x * x) * series
