"""Running an ONNX model on tensors: feeding its inputs, and carrying its hidden state."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcg._errors import McgError, first_line
from mcg.adapters.onnx._file import Node, OnnxModel
from mcg.adapters.onnx.operators import OPERATORS
from mcg.agents.graph import MAX_VALUES, Graph, Tensor, Value, matmul, rearrange, reshape
from mcg.spaces import Layout, channels_first, columns_of, describe, flat_parts, flat_size

_ERRORS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)


class Trace:
    """A model's values at one step, for observations of a `layout`.

    Attributes:
        values: By name. One that cannot be computed is an `McgError`, which matters only if the
            policy needs it: a file often holds a critic too.
        results: The names of the outputs that are not hidden states.
    """

    def __init__(self, model: OnnxModel, layout: Layout) -> None:
        if sum(map(math.prod, model.inputs.values())) + flat_size(layout) > MAX_VALUES:
            raise McgError(f"{model.name} has inputs of over {MAX_VALUES:,} numbers")
        self._model, self._layout = model, layout
        self._observation = Tensor(np.zeros(flat_size(layout)))
        inputs = self._observation_inputs()
        self._states: dict[str, Tensor] = {}
        for name, shape in model.inputs.items():
            if name not in inputs and re.search("episode_?start", name):
                inputs[name] = np.zeros(shape)  # The state is zeroed for it instead.
            elif name not in inputs:
                inputs[name] = self._states[name] = Tensor(np.zeros(shape))
        self.values: dict[str, Any] = {"": None, **model.constants, **inputs}
        for node in model.nodes:
            self.values.update(zip(node.outputs, self._run(node), strict=False))
        self._next_states = self._pair_states()
        self.results = [name for name in model.outputs if name not in self._next_states.values()]

    def value(self, name: str) -> Value:
        """Return a value, or raise the reason why there is none."""
        value = self.values.get(name, McgError(f"{self._model.name} never computes {name!r}"))
        if isinstance(value, McgError):
            raise value
        return value

    def graph(self, output: Value) -> Graph:
        """Return the network that computes `output`, which is made of this trace's values."""
        states = [(self._states[name], self.value(new)) for name, new in self._next_states.items()]
        try:
            return Graph.trace(self._layout, self._observation, output, states)
        except KeyError as error:  # The output needs an input that nothing supplies.
            names = ", ".join(repr(it) for it in self._states if it not in self._next_states)
            raise McgError(
                f"{self._model.name} has the input {names}, which is neither the observation nor "
                "a hidden state that comes back as an output"
            ) from error

    def _observation_inputs(self) -> dict[str, Any]:
        """Feed a dict's parts to the inputs of their names, or else the whole to one input."""
        inputs, layout = self._model.inputs, self._layout
        named = {
            key: _as_input(part, self._observation[place], inputs[key])
            for key, part, place in flat_parts(layout)
            if key in inputs
        }
        if named and None not in named.values():
            return named
        for name in sorted(inputs, key=lambda name: "obs" not in name.lower()):
            if (tensor := _as_input(layout, self._observation, inputs[name])) is not None:
                return {name: tensor}
        shown = ", ".join(f"{name!r} of shape {shape}" for name, shape in inputs.items())
        raise McgError(
            f"agent {self._model.name} does not fit the environment: it takes {shown}, and the "
            f"observations are {describe(layout)}; state any wrappers that it was trained inside"
        )

    def _run(self, node: Node) -> Iterator[Any]:
        try:
            arguments, options = list(map(self.value, node.inputs)), dict(node.attributes)
            if node.operator not in OPERATORS:
                raise McgError(f"{self._model.name} needs the unsupported operator {node.operator}")
            if node.operator == "Split":
                options["num_outputs"] = len(node.outputs)
            if node.operator.endswith("Softmax") and self._model.opset < 13:  # It flattened then.
                rank = arguments[0].ndim
                options["axis"] = range(options.get("axis", min(1, rank - 1)) % rank, rank)
            results = OPERATORS[node.operator](*arguments, **options)
            results = results if isinstance(results, tuple) else (results,)
            if max(result.size for result in results) > MAX_VALUES:
                raise ValueError(f"it gives over {MAX_VALUES:,} numbers")
            return iter(results)
        except McgError as error:
            return iter([error] * len(node.outputs))
        except _ERRORS as error:
            cause = f"{self._model.name}: its {node.operator} cannot be run: {first_line(error)}"
            return iter([McgError(cause)] * len(node.outputs))

    def _pair_states(self) -> dict[str, str]:
        """Give each other input an output: by name, or else the last ones of its size, in order."""
        pairs: dict[str, str] = {}
        for name in self._states:
            guesses = name.replace("in", "out"), f"next_{name}", f"new_{name}", f"{name}_out"
            if named := [output for output in self._model.outputs if output in guesses]:
                pairs[name] = named[0]
        for name, state in reversed(self._states.items()):
            free = [it for it in self._model.outputs if it not in pairs.values()]
            sized = [it for it in free if getattr(self.values.get(it), "size", 0) == state.size]
            if name not in pairs and sized and len(free) > 1:
                pairs[name] = sized[-1]
        return {name: pairs[name] for name in self._states if name in pairs}


def _as_input(layout: Layout, flat: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """Arrange a flat observation as an input of `shape`, if it is one."""
    size = math.prod(shape)
    if size != flat.size:
        columns = [] if layout["type"] == "Box" else columns_of(layout)
        if size != len(columns):
            return None
        # The input takes discrete values as integers, and the flat observation has them one-hot.
        codes = [np.arange(it[0], sum(it)) if it else np.ones(1) for it in columns]
        decoder = (
            np.eye(size).repeat(list(map(len, codes)), axis=0) * np.concatenate(codes)[:, None]
        )
        return reshape(matmul(flat, decoder), shape)
    own = tuple(layout.get("shape", ()))
    given, wanted = _without_ones(own), _without_ones(shape)
    if given == wanted or min(len(given), len(wanted)) < 2:
        return reshape(flat, shape)
    if _without_ones(channels_first(own)) == wanted:
        return rearrange(flat, lambda it: it.reshape(own).transpose(2, 0, 1).reshape(shape))
    return None


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
