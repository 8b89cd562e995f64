"""Running an ONNX model once on tensors, which records it as a portable graph.

A `Trace` holds the values of that run, and its `Structure` tells which come from which.
"""

import math
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from mcg._utils.errors import McgError, first_line
from mcg.agents.graph import MAX_VALUES, Graph, Tensor, Value, budget, check_size, reshape, spend
from mcg.agents.spaces import Layout, flat_size
from mcg.importing.onnx._file import Node, OnnxModel
from mcg.importing.onnx._roles import (
    ACTION_MASK,
    CONSTANT,
    EPISODE_START,
    HOW_TO_STATE,
    NOT_EPISODE_START,
    ROLE_FORMS,
    STATE,
    Roles,
    observation_inputs,
)
from mcg.importing.onnx.operators import OPERATORS, in_type, result_type

# A model's budget grows with its size, so that a small file cannot take much memory or time.
_BASE_VALUES = 2**25  # The numbers that any model may compute: 256 MiB.
_VALUES_PER_WEIGHT = 16
_VALUES_PER_OBSERVED_NUMBER = 512  # A convolution's patches repeat each pixel many times.
_MAX_TRACED_VALUES = 8 * MAX_VALUES  # Twice what a graph may compute, to allow for its constants.
_BASE_OPERATIONS = 2**16
_OPERATIONS_PER_NODE = 128  # The longest formula of a plain operator is shorter than this.

# What an operator's function raises for arguments that it cannot take.
_ERRORS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, MemoryError)
_FLOAT = np.dtype(np.float64)

SHAPING = ("Cast", "Expand", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
"""The operators that leave the numbers of their first input in order."""

_NO_NODE = Node("", [], [], {})
_READS_ONLY_SHAPES = ("Shape", "Size")


class Trace:
    """A model's values at one step, for observations of a `layout`.

    A value that cannot be computed matters only if the policy needs it, since a file often holds
    a critic too. So its error is kept in its place, and `value` raises it.

    Attributes:
        roles: What each input is fed with. One with no role is traced as a hidden state is, so
            that role may be added afterwards.
    """

    def __init__(self, model: OnnxModel, layout: Layout, roles: Roles) -> None:
        self.model = model
        self.layout = layout
        self.roles = dict(roles)
        self.structure = Structure(model)
        self._types = {name: array.dtype for name, array in model.constants.items()}
        self._types |= model.input_types
        self._values: dict[str, Any] = {"": None, **model.constants}
        with budget(*_limits(model, layout)), np.errstate(all="ignore"):
            try:
                self._feed_inputs()
            except McgError:
                raise
            except ValueError as error:
                raise McgError(f"{model.name} has inputs that are too large: {error}") from error
            for node in model.nodes:
                self._values.update(zip(node.outputs, self._results_or_errors(node), strict=False))

    def value(self, name: str) -> Value:
        """Return a value, or raise the reason why there is none."""
        if name not in self._values:
            raise McgError(f"{self.model.name} never computes {name!r}")
        if isinstance(self._values[name], McgError):
            raise self._values[name].with_traceback(None)
        return self._values[name]

    def size(self, name: str) -> int | None:
        """Return how many numbers a value has, or None if it cannot be computed."""
        return getattr(self._values.get(name), "size", None)

    def varies(self, name: str) -> bool:
        """Say whether a value may change from step to step."""
        return not isinstance(self._values.get(name), np.ndarray | np.generic)

    def graph(self, output: Value) -> Graph:
        """Return the network that computes `output`, which is made of this trace's values."""
        states = [
            (self.value(name), self.value(self.roles[name].argument))
            for name in self.model.inputs
            if name in self.roles and self.roles[name].kind == STATE
        ]
        for state, new in states:
            if state.size != new.size:
                raise McgError(
                    f"{self.model.name} has a hidden state of {state.size} numbers, and the output "
                    f"that is to feed it has {new.size}"
                )
        states.append((self._has_started, np.ones(())))
        try:
            return Graph.trace(self.layout, self._flat, output, states, mask_size=self.mask_size)
        except KeyError as error:  # The output needs an input that nothing supplies.
            names = [name for name in self.model.inputs if name not in self.roles]
            raise McgError(
                f"{self.model.name} has the input {', '.join(map(repr, names))}, which is neither "
                "the observation nor a hidden state that comes back as an output; state its role "
                f"({HOW_TO_STATE}). The roles are {ROLE_FORMS}"
            ) from error

    def _feed_inputs(self) -> None:
        shapes = self.model.inputs
        size = flat_size(self.layout)
        spend(size)
        for shape in shapes.values():
            spend(math.prod(shape))

        masks = [name for name, role in self.roles.items() if role.kind == ACTION_MASK]
        self.mask_size = math.prod(shapes[masks[0]]) if masks else 0
        self._flat = Tensor(np.concatenate([np.zeros(size), np.ones(self.mask_size)]))
        observation = self._flat[:size] if masks else self._flat
        self._values |= observation_inputs(self.model, self.layout, self.roles, observation)

        # A hidden state of our own gives the flags. It starts as 0, and then it is 1.
        self._has_started = Tensor(np.zeros(()))
        for name, shape in shapes.items():
            kind, argument = self.roles.get(name, (STATE, ""))
            if kind == STATE:
                self._values[name] = Tensor(np.zeros(shape))
            elif kind == ACTION_MASK:
                self._values[name] = reshape(self._flat[size:], shape)
            elif kind == EPISODE_START:
                self._values[name] = np.ones(shape) - self._has_started
            elif kind == NOT_EPISODE_START:
                self._values[name] = np.ones(shape) * self._has_started
            elif kind == CONSTANT:
                self._values[name] = np.full(shape, float(argument))

    def _results_or_errors(self, node: Node) -> list[Any]:
        try:
            return self._run(node)
        except McgError as error:
            return [error] * len(node.outputs)
        except _ERRORS as error:
            cause = f"{self.model.name}: its {node.operator} cannot be run: {first_line(error)}"
            return [McgError(cause)] * len(node.outputs)

    def _run(self, node: Node) -> list[Value]:
        if node.operator == "CastLike":
            source, like = node.inputs
            node = Node("Cast", [source], node.outputs, {"to": self._types[like]})
        arguments = [self.value(name) for name in node.inputs]
        if node.operator not in OPERATORS:
            raise McgError(f"{self.model.name} needs the unsupported operator {node.operator}")
        results = run_operator(OPERATORS[node.operator], node, arguments, self.model.opset)
        input_types = [self._types.get(source, _FLOAT) for source in node.inputs]
        typed = []
        for name, result in zip(node.outputs, results, strict=False):
            self._types[name] = result_type(node.operator, input_types, node.attributes, result)
            typed.append(in_type(node.operator, result, self._types[name]))
        return typed


def _limits(model: OnnxModel, layout: Layout) -> tuple[int, int]:
    """Return how many numbers a model may compute, and in how many operations."""
    attributes = [value for node in model.nodes for value in node.attributes.values()]
    arrays = [it for it in attributes if isinstance(it, np.ndarray)]
    weights = sum(array.size for array in [*arrays, *model.constants.values()])
    values = _BASE_VALUES + _VALUES_PER_WEIGHT * weights
    values += _VALUES_PER_OBSERVED_NUMBER * flat_size(layout)
    operations = _BASE_OPERATIONS + _OPERATIONS_PER_NODE * len(model.nodes)
    return min(values, _MAX_TRACED_VALUES), operations


def run_operator(
    function: Callable[..., Any], node: Node, arguments: list[Value], opset: int
) -> tuple[Value, ...]:
    """Call a node's function on real numbers, and count its results against the budget."""
    attributes = dict(node.attributes)
    if node.operator == "Split":
        attributes["num_outputs"] = len(node.outputs)
    if node.operator.endswith("Softmax") and opset < 13:
        # These versions take every axis from the given one on.
        rank = arguments[0].ndim
        attributes["axis"] = range(attributes.get("axis", min(1, rank - 1)) % rank, rank)
    _check_broadcast(arguments)
    results = function(*arguments, **attributes)
    results = results if isinstance(results, tuple) else (results,)
    for result in results:
        if not isinstance(result, Tensor):  # A tensor was counted when it was made.
            spend(result.size)
    return results


def _check_broadcast(arguments: list[Value]) -> None:
    """Operators combine constants with NumPy's own arithmetic, which knows no limit."""
    if any(isinstance(argument, Tensor) for argument in arguments):
        return
    shape: tuple[int, ...] = ()
    with suppress(ValueError):  # Then the operator is not one that broadcasts.
        shape = np.broadcast_shapes(*(it.shape for it in arguments if isinstance(it, np.ndarray)))
    check_size(shape)


class Structure:
    """The connections of one model."""

    def __init__(self, model: OnnxModel) -> None:
        self._nodes = model.nodes
        self._producers: dict[str, Node] = {}  # By the name of a result.
        self._origins: dict[str, Node] = {}  # The same, but past any changes of shape.
        for node in model.nodes:
            origin = node
            if node.operator in SHAPING:
                origin = self.origin(node.inputs[0]) if node.inputs else _NO_NODE
            for name in filter(None, node.outputs):
                self._producers[name] = node
                self._origins[name] = origin

    def producer(self, name: str) -> Node:
        """Return the node that computes a value. An input or a weight has one with no operator."""
        return self._producers.get(name, _NO_NODE)

    def origin(self, name: str) -> Node:
        """Return the last node before a value that does more than change a shape."""
        return self._origins.get(name, _NO_NODE)

    def ancestors(self, names: Iterable[str], through: Collection[str] | None = None) -> set[str]:
        """Return values and all that their numbers come from, `through` some operators or any."""
        found = set(names)
        for node in reversed(self._nodes):
            is_followed = through is None or node.operator in through
            is_followed = is_followed and node.operator not in _READS_ONLY_SHAPES
            if is_followed and not found.isdisjoint(node.outputs):
                found.update(filter(None, node.inputs))
        return found
