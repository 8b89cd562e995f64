"""Networks of any architecture, as graphs of a few operations that are the same on every machine.

An adapter runs its model once on `Tensor`s, which record each operation, as in `torch.jit.trace`.
Whatever does not depend on an input stays a plain array, so constants and shapes are folded away.
`Graph.trace` turns the record into a network that is stored, and run without the model's library.
The file has the graph, its operations, the budget, `Tensor`, and then the layers that adapters use.

Operations work in float64, in a fixed order, and truth values are 0 and 1. Folders name them, and
a fingerprint hashes them in order. So none ever changes, and even an equivalent formula for a layer
would make stored trajectories unreadable.

A model's file is small beside what it can ask for: one node may tile an array a billion times. So
each tensor has a limit, and a whole trace can have a `budget`. Both are checked before the memory
is taken.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, partialmethod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcg._portable import TINY, Floats, exp, fingerprint_of, kernel
from mcg._utils.errors import McgError, first_line
from mcg.agents._networks import ACTIVATIONS, Network, Normaliser, activate, log
from mcg.agents.spaces import Layout, flat_size, flatten
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION

MAX_VALUES = 2**27
"""The most numbers in one tensor."""

_MAX_TOTAL_VALUES = 4 * MAX_VALUES  # The most numbers that one step may compute.

_serials = itertools.count()

Value = Any
"""A `Tensor`, or a constant array."""

_Padding = Sequence[tuple[int, int]]
"""How much comes before and after each spatial axis."""


class Graph(Network):
    """Runs operations in order. Values are numbered: observation, states, constants, results.

    Args:
        observations: The layout of the observation space. Value 0 is the flat observation.
        program: In JSON's types. `states` has each hidden state's shape; they start as zeros.
            `nodes` has each operation's name, its arguments' numbers and its result's shape.
            `outputs` has the numbers of the output and of each next state. If it has a
            `mask_size`, then value 0 ends with an action mask of that size.
        constants: Weights, and the indices that "take" reads.
        statistics: Standardises each observation first.
    """

    def __init__(
        self,
        observations: Layout,
        program: dict[str, Any],
        constants: list[np.ndarray],
        statistics: Normaliser | None = None,
    ) -> None:
        self.observations = observations
        self.program = program
        self.constants = constants
        self.statistics = statistics
        self.is_recurrent = bool(program["states"])
        self.takes_mask = "mask_size" in program

        input_shape = [flat_size(observations) + program.get("mask_size", 0)]
        shapes = [input_shape, *program["states"], *(node[2] for node in program["nodes"])]
        if sum(abs(math.prod(shape)) for shape in shapes) > _MAX_TOTAL_VALUES:
            raise McgError(f"the network computes over {_MAX_TOTAL_VALUES:,} numbers a step")
        self._constants = [_widened(constant) for constant in constants]
        self._first_state = [np.zeros(shape) for shape in program["states"]]
        try:
            self.outputs = self._checked_output(input_shape).size
        except (LookupError, TypeError, ValueError) as error:
            raise McgError(f"the network's graph is invalid: {first_line(error)}") from error

        stored: list[Any] = []
        for constant in constants:
            stored += [list(constant.shape), constant.dtype.str, constant.tobytes()]
        moments = [list(statistics.moments), statistics.identity()] if statistics else []
        self.fingerprint = fingerprint_of("graph", observations, program, moments, *stored)

    def _checked_output(self, input_shape: list[int]) -> np.ndarray:
        """Run the program once on zeros, with the checks that `step` leaves out for speed."""
        values = [np.zeros(input_shape), *self._first_state, *self._constants]
        for name, arguments, shape in self.program["nodes"]:
            result = _run_checked(name, [values[index] for index in arguments]).reshape(shape)
            if list(result.shape) != shape:
                raise ValueError(f"{shape} is no shape")
            values.append(result)
        output, *state = (values[index] for index in self.program["outputs"])
        if [list(part.shape) for part in state] != self.program["states"]:
            raise ValueError("its states change their shapes")
        return output

    @classmethod
    def trace(
        cls,
        observations: Layout,
        observation: "Tensor",
        output: "Tensor",
        states: Sequence[tuple["Tensor", Any]] = (),
        statistics: Normaliser | None = None,
        mask_size: int = 0,
    ) -> "Graph":
        """Keep just what `output` needs. `states` pairs each state's input with its next value."""
        next_of = {state.serial: apply("identity", new, shape=state.shape) for state, new in states}
        output = apply("identity", output, shape=(-1,))
        needed: dict[int, Tensor] = {}
        pending: list[Any] = [output]
        while pending:
            tensor = pending.pop()
            if isinstance(tensor, Tensor) and tensor.serial not in needed:
                needed[tensor.serial] = tensor
                pending += [*tensor.arguments, next_of.get(tensor.serial)]

        kept = [state for state, _ in states if state.serial in needed]
        nodes = [needed[serial] for serial in sorted(needed) if needed[serial].operation]
        outputs = [output, *(next_of[state.serial] for state in kept)]
        used = [*(argument for node in nodes for argument in node.arguments), *outputs]
        constants = list({id(it): it for it in used if not isinstance(it, Tensor)}.values())
        values = [observation, *kept, *constants, *nodes]
        number = {id(value): index for index, value in enumerate(values)}
        program: dict[str, Any] = {
            "states": [list(state.shape) for state in kept],
            "nodes": [
                [node.operation, [number[id(it)] for it in node.arguments], list(node.shape)]
                for node in nodes
            ],
            "outputs": [number[id(it)] for it in outputs],
        }
        if mask_size:
            program["mask_size"] = mask_size
        return cls(observations, program, list(map(_narrowed, constants)), statistics)

    def step(self, observation: Any, state: Any) -> tuple[Floats, Any]:
        """Return shape (outputs,), and the next hidden states."""
        if self.takes_mask:
            mask = np.asarray(observation[ACTION_MASK])
            shape = (self.program["mask_size"],)
            if mask.shape != shape:
                raise McgError(f"the action mask has shape {mask.shape}, and must have {shape}")
            flat = np.concatenate([self._flat(observation[OBSERVATION]), mask != 0])
        else:
            flat = self._flat(observation)
        values = [flat, *(state or self._first_state), *self._constants]
        try:
            with np.errstate(all="ignore"):  # The distribution refuses NaN.
                for name, arguments, shape in self.program["nodes"]:
                    result = _OPERATIONS[name](*[values[index] for index in arguments])
                    values.append(result.reshape(shape))
        except IndexError as error:
            raise McgError(f"the network cannot take this observation: {error}") from error
        output, *state = (values[index] for index in self.program["outputs"])
        return np.array(output, np.float64).ravel(), state or None

    def _flat(self, observation: Any) -> Floats:
        if self.statistics:
            observation = self.statistics(observation)
        return flatten(self.observations, observation)


def _narrowed(constant: np.ndarray) -> np.ndarray:
    """Return a constant in 32 bits, if that loses nothing."""
    narrow, wide = ("<f4", "<f8") if constant.dtype.kind == "f" else ("<i4", "<i8")
    with np.errstate(over="ignore"):
        small = np.array(constant, narrow, order="C")
    return small if (small == constant).all() else np.array(constant, wide, order="C")


def _widened(constant: np.ndarray) -> np.ndarray:
    """Return a stored constant in the 64 bits that operations work in."""
    return constant.astype(np.float64 if constant.dtype.kind == "f" else np.int64)


def _run_checked(operation: str, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """Run an operation whose arguments come from a file, unless its result would be too large."""
    shapes = [np.shape(argument) for argument in arguments]
    if operation == "identity":
        size = 0  # Its result shares the argument's memory.
    elif operation == "matmul":
        size = shapes[0][0] * shapes[1][-1]
    elif operation == "take":
        size = math.prod(shapes[1])
    elif operation == "concatenate":
        size = sum(map(math.prod, shapes))
    else:
        size = math.prod(np.broadcast_shapes(*shapes))
    spend(size)
    with np.errstate(all="ignore"):
        return np.asarray(_OPERATIONS[operation](*arguments))


def _matmul(left: np.ndarray, right: np.ndarray) -> Floats:
    # The kernel does not check its indices, so the shapes are checked here.
    if left.ndim != 2 or right.ndim != 2 or left.shape[1] != len(right):
        raise ValueError(f"shapes {left.shape} and {right.shape} cannot be multiplied")
    return _product(np.ascontiguousarray(left, float), np.ascontiguousarray(right, float))


@kernel
def _product(left: Floats, right: Floats) -> Floats:
    """Multiply shape (rows, inner) by shape (inner, columns)."""
    result = np.zeros((len(left), right.shape[1]))
    for row in range(len(left)):
        sums = result[row]
        for inner in range(len(right)):
            # The inner loop runs across outputs, so it vectorises while each sum keeps its order.
            value, weights = left[row, inner], right[inner]
            if value != 0.0:
                for column in range(len(sums)):
                    sums[column] += value * weights[column]
    return result


def _elementwise(function: Callable[..., None], option: Any, values: np.ndarray) -> Floats:
    """Run a kernel that works in place on a copy of `values`."""
    result = np.array(values, np.float64, order="C")
    function(result.reshape(-1), option)
    return result


@kernel
def _exp_or_log(values: Floats, is_exp: bool) -> None:
    for index in range(len(values)):
        x = values[index]
        if is_exp:
            values[index] = exp(x)
        elif x >= 0.0:
            values[index] = log(max(x, TINY))
        else:
            values[index] = np.nan


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "identity": lambda x: x,
    "take": lambda x, indices: x.take(indices.astype(np.intp, copy=False)),
    "concatenate": lambda *parts: np.concatenate(parts, axis=None),
    "matmul": _matmul,
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "trunc": np.trunc,
    "round": np.rint,
    "less": lambda x, y: np.less(x, y).astype(np.float64),
    "equal": lambda x, y: np.equal(x, y).astype(np.float64),
    "where": np.where,
    # These three reduce the last axis. `accumulate` adds from left to right, and `sum` does not.
    "sum": lambda x: np.add.accumulate(x, axis=-1)[..., -1],
    "max": lambda x: x.max(axis=-1),
    "argmax": lambda x: x.argmax(axis=-1).astype(np.float64),
    "exp": partial(_elementwise, _exp_or_log, True),
    "log": partial(_elementwise, _exp_or_log, False),
    **{name: partial(_elementwise, activate, index) for index, name in enumerate(ACTIVATIONS)},
}


@dataclass
class _Budget:
    max_values: float
    max_operations: float
    values: int = 0
    operations: int = 0


_current: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def budget(values: float, operations: float) -> Iterator[None]:
    """Let the code inside compute so many numbers in all, in so many operations."""
    token = _current.set(_Budget(values, operations))
    try:
        yield
    finally:
        _current.reset(token)


def check_size(shape: Iterable[int]) -> None:
    """Raise `ValueError` unless there is room for an array. Call it before NumPy makes one."""
    size = math.prod(map(int, shape))
    if size > MAX_VALUES:
        raise ValueError(f"a tensor would hold {size:,} numbers, and the limit is {MAX_VALUES:,}")
    limits = _current.get()
    if limits and limits.values + size > limits.max_values:
        raise ValueError(
            f"the model would compute {limits.values + size:,} numbers or more, and the limit is "
            f"{limits.max_values:,} for its size"
        )


def spend(size: int) -> None:
    """Count one operation that keeps `size` numbers, or raise `ValueError` if there is no room."""
    check_size([size])
    limits = _current.get()
    if limits is None:
        return
    if limits.operations >= limits.max_operations:
        raise ValueError(
            f"the model takes too many operations, and the limit is {limits.max_operations:,} for "
            "its size"
        )
    limits.values += size
    limits.operations += 1


class Tensor:
    """A value that depends on a graph's inputs. `Tensor(sample)` is such an input.

    Attributes:
        sample: Its value at the inputs' samples, which gives its `shape`, `ndim` and `size`.
        operation: One of `_OPERATIONS`, or nothing for an input.
        arguments: The operation's.
        serial: Higher than that of any tensor that it depends on.
    """

    __array_ufunc__ = None  # NumPy then leaves `array + tensor` to the tensor.

    def __init__(self, sample: np.ndarray, operation: str = "", arguments: Sequence[Any] = ()):
        self.sample = sample
        self.operation = operation
        self.arguments = arguments
        self.shape = sample.shape
        self.ndim = sample.ndim
        self.size = sample.size
        self.serial = next(_serials)

    def _with(self, operation: str, other: Any, swapped: bool = False) -> Any:
        return apply(operation, other, self) if swapped else apply(operation, self, other)

    __add__ = __radd__ = partialmethod(_with, "add")
    __mul__ = __rmul__ = partialmethod(_with, "multiply")
    __sub__ = partialmethod(_with, "subtract")
    __rsub__ = partialmethod(_with, "subtract", swapped=True)
    __truediv__ = partialmethod(_with, "divide")
    __rtruediv__ = partialmethod(_with, "divide", swapped=True)

    def __getitem__(self, key: Any) -> Any:
        return rearrange(self, lambda indices: indices[key])


def apply(operation: str, *arguments: Value, shape: Sequence[int] | None = None) -> Value:
    """Run one of `_OPERATIONS`, and give the result a `shape` if there is one."""
    values = [it if isinstance(it, Tensor) else np.asarray(it) for it in arguments]
    samples = [value.sample if isinstance(value, Tensor) else value for value in values]
    constants = [value for value in values if not isinstance(value, Tensor)]
    is_constant = len(constants) == len(values)
    if not is_constant:
        for constant in constants:
            spend(constant.size)  # The graph will keep a copy of it.
    result = _run_checked(operation, samples)
    if shape is not None:
        result = result.reshape(shape)
    return result if is_constant else Tensor(result, operation, values)


def reshape(x: Value, shape: Sequence[int]) -> Value:
    """Do what `np.reshape` does."""
    return x if tuple(shape) == x.shape else apply("identity", x, shape=shape)


def rearrange(x: Value, function: Callable[[np.ndarray], np.ndarray]) -> Value:
    """Apply any NumPy function that only moves, drops or repeats numbers, such as a transpose."""
    if not isinstance(x, Tensor):
        return np.asarray(function(x))
    # Applied to the flat indices, the function tells where each number of its result comes from.
    indices = np.asarray(function(np.arange(x.size).reshape(x.shape)))
    if indices.size == x.size and (indices.ravel() == np.arange(x.size)).all():
        return reshape(x, indices.shape)
    return apply("take", x, indices)


def concatenate(parts: Sequence[Value], axis: int = 0) -> Value:
    """Do what `np.concatenate` does."""
    starts = np.cumsum([0, *(part.size for part in parts)])

    def arranged(flat: np.ndarray) -> np.ndarray:
        pieces = [
            flat[start : start + part.size].reshape(part.shape)
            for part, start in zip(parts, starts, strict=False)
        ]
        return np.concatenate(pieces, axis)

    return rearrange(apply("concatenate", *parts), arranged)


def matmul(left: Value, right: Value) -> Value:
    """Do what `np.matmul` does."""
    if right.ndim == 1:
        return reshape(matmul(left, reshape(right, (-1, 1))), left.shape[:-1])
    if right.ndim > 2 and left.ndim == 1:
        return matmul(left[None], right)[..., 0, :]
    if right.ndim > 2:
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        check_size([*batch, max(left.shape[-2] * right.shape[-1], 1)])
        left = _with_batch(left, batch)
        right = _with_batch(right, batch)
        products = [matmul(left[index], right[index]) for index in np.ndindex(batch)]
        return reshape(concatenate(products), (*left.shape[:-1], right.shape[-1]))
    rows = reshape(left, (math.prod(left.shape[:-1]), left.shape[-1]))
    return apply("matmul", rows, right, shape=(*left.shape[:-1], right.shape[1]))


def _with_batch(x: Value, batch: tuple[int, ...]) -> Value:
    """Broadcast the axes before the last two."""
    if x.shape[:-2] == batch:
        return x
    return rearrange(x, lambda array: np.broadcast_to(array, (*batch, *x.shape[-2:])))


def reduce(operation: str, x: Value, axes: Sequence[int], keepdims: bool = True) -> Value:
    """Take the "sum", "mean", "max" or "argmax" over some axes."""
    axes = [int(axis) % x.ndim for axis in axes]
    count = math.prod(x.shape[axis] for axis in axes)
    last = range(x.ndim - len(axes), x.ndim)
    rows = rearrange(x, lambda values: np.moveaxis(values, axes, last).reshape(-1, count))
    if keepdims:
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    else:
        shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    if operation == "mean":
        return apply("sum", rows, shape=shape) / count
    return apply(operation, rows, shape=shape)


def log_sum_exp(x: Value, axes: Sequence[int]) -> Value:
    """Return the logarithm of the sum of exponentials, with the reduced axes kept."""
    top = reduce("max", x, axes)
    return top + apply("log", reduce("sum", apply("exp", x - top), axes))


def standardise(x: Value, axes: Sequence[int], epsilon: float) -> Value:
    """Give some axes a mean of 0 and a variance of 1, as layer normalisation does."""
    centred = x - reduce("mean", x, axes)
    return centred / apply("sqrt", reduce("mean", centred * centred, axes) + epsilon)


def windows(
    x: Value,
    kernel: Sequence[int],
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: _Padding,
    fill: float = 0.0,
) -> Value:
    """Map shape (batch, channels, *space) to (batch, *positions, channels, kernel's size)."""
    widths = [(0, 0), (0, 0), *padding]
    check_size(size + before + after for size, (before, after) in zip(x.shape, widths, strict=True))
    # The padding points at `fill`, which is appended to the flat input.
    indices = np.arange(x.size).reshape(x.shape)
    indices = np.pad(indices, widths, constant_values=x.size)
    spans = [(size - 1) * gap + 1 for size, gap in zip(kernel, dilations, strict=True)]
    indices = sliding_window_view(indices, spans, tuple(range(2, x.ndim)))
    steps = [slice(None, None, step) for step in (1, 1, *strides, *dilations)]
    indices = np.moveaxis(indices[tuple(steps)], 1, x.ndim - 1)
    padded = apply("concatenate", x, [fill])
    return apply("take", padded, indices, shape=(*indices.shape[: x.ndim], -1))


def convolve(
    x: Value,
    weight: np.ndarray,
    bias: np.ndarray | None,
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: _Padding,
    groups: int = 1,
) -> Value:
    """Convolve shape (batch, channels, *space) with (outputs, channels / groups, *kernel).

    The patches become the rows of a matrix (im2col), so one matrix product serves every layer.
    """
    patches = windows(x, weight.shape[2:], strides, dilations, padding)
    patches = reshape(patches, (*patches.shape[:-2], groups, -1))
    filters = weight.reshape(groups, len(weight) // groups, -1)
    outputs = [matmul(patches[..., group, :], filters[group].T) for group in range(groups)]
    result = outputs[0] if groups == 1 else concatenate(outputs, -1)
    return rearrange(result if bias is None else result + bias, lambda y: np.moveaxis(y, -1, 1))


def lstm_cell(gates: Value, cell: Value, order: str) -> tuple[Value, Value]:
    """Return the next hidden and cell state, given the gates before their activations.

    `gates` has shape (batch, 4 * size), and the states have shape (batch, size).
    `order` is that of the input, forget, cell and output gates, as in PyTorch's "ifco".
    """
    size = cell.shape[-1]
    part = {name: gates[..., index * size : (index + 1) * size] for index, name in enumerate(order)}
    input_gate = apply("Sigmoid", part["i"])
    forget_gate = apply("Sigmoid", part["f"])
    output_gate = apply("Sigmoid", part["o"])
    cell = forget_gate * cell + input_gate * apply("Tanh", part["c"])
    return output_gate * apply("Tanh", cell), cell


def gru_cell(
    inputs: Value, hidden: Value, weight: np.ndarray, bias: np.ndarray, linear_before_reset: bool
) -> Value:
    """Return the next hidden state. The gates are in the order update, reset, candidate.

    Args:
        inputs: Shape (batch, 3 * size), after the input's weights and bias.
        hidden: Shape (batch, size).
        weight: The hidden state's, of shape (3 * size, size).
        bias: The hidden state's, of shape (3 * size,).
        linear_before_reset: Whether the reset gate acts after those two, as in PyTorch.
    """
    size = hidden.shape[-1]
    gated = slice(2 * size)
    new = slice(2 * size, None)
    gates = apply("Sigmoid", inputs[..., gated] + matmul(hidden, weight[gated].T) + bias[gated])
    update = gates[..., :size]
    reset = gates[..., size:]
    carried = matmul(hidden if linear_before_reset else reset * hidden, weight[new].T) + bias[new]
    total = inputs[..., new] + (reset * carried if linear_before_reset else carried)
    candidate = apply("Tanh", total)
    return (1 - update) * candidate + update * hidden
