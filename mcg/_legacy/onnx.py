"""How the first release with ONNX read a file. It serves only to decode what that release sent.

A receiver must rebuild the sender's very graph, even one that misread the file. That release paired
inputs with outputs by size, fed zeros for the start of an episode, and knew no integer types. Its
headers are those that do not list the `inputs`. Nothing here may change.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.adapters import ModelAgent
from mcg.agents.graph import Tensor, Value, apply, budget, check_size, rearrange
from mcg.agents.spaces import Layout, flat_parts
from mcg.importing.onnx._file import Node, OnnxModel
from mcg.importing.onnx._kinds import CONTINUOUS_KINDS, Output, scores_behind
from mcg.importing.onnx._roles import CONSTANT, OBSERVATION, STATE, Role, Roles, fits_input, misfit
from mcg.importing.onnx._tracing import Structure, Trace, run_operator
from mcg.importing.onnx.operators import OPERATORS
from mcg.importing.onnx.operators._elementwise import cast, integers

_MAX_PAIRINGS = 256  # How many sets of outputs are tried as those that it could not compute.
_MAX_TRACED_VALUES = 2**30  # Its only limit.
_MAX_MULTIPLIED_POWER = 8


def read_as_released(
    model: OnnxModel,
    layout: Layout,
    option: str,
    fingerprint: str | None,
    make: Callable[[Trace, Output], ModelAgent],
) -> ModelAgent:
    """Return the reading with a fingerprint, or else one that shows a mismatch."""
    first, errors = None, []
    for trace, output in _readings(model, layout, option):
        try:
            agent = make(trace, output)
        except McgError as error:
            errors.append(error)
            continue
        if agent.fingerprint == fingerprint:
            return agent
        first = first or agent
    if first is None:
        raise errors[0]
    return first


def _readings(model: OnnxModel, layout: Layout, option: str) -> Iterator[tuple[Trace, Output]]:
    """Yield each way in which it may have read a file, given the header's `NAME:KIND`.

    Use each before asking for the next, since they share one trace.
    """
    roles = _observation_roles(model, layout)
    for name in model.inputs:
        if name not in roles and re.search("episode_?start", name):
            roles[name] = Role(CONSTANT, "0")
    trace = _ReleasedTrace(model, layout, roles)
    name, _, kind = option.rpartition(":")
    sources = [name] if kind in CONTINUOUS_KINDS else scores_behind(trace, name).sources

    # It passed over outputs that it could not compute, and more operators are supported now.
    states = [name for name in model.inputs if name not in roles]
    sizes = {trace.size(state) for state in states}
    sized = [output for output in model.outputs if trace.size(output) in sizes]
    subsets = (it for count in range(len(sized) + 1) for it in itertools.combinations(sized, count))
    tried = []
    for unknown in itertools.islice(subsets, _MAX_PAIRINGS):
        pairs = _pair_states(trace, states, unknown)
        if pairs not in tried:
            tried.append(pairs)
            trace.roles = roles | {state: Role(STATE, output) for state, output in pairs.items()}
            yield trace, Output(name, kind, sources)


def _observation_roles(model: OnnxModel, layout: Layout) -> Roles:
    """A dict's parts went to the inputs of their names, or else the whole went to one input."""
    parts = {key: part for key, part, _ in flat_parts(layout) if key in model.inputs}
    if parts and all(fits_input(part, model.inputs[key]) for key, part in parts.items()):
        return {key: Role(OBSERVATION, key) for key in parts}
    for name in sorted(model.inputs, key=lambda name: "obs" not in name.lower()):
        if fits_input(layout, model.inputs[name]):
            return {name: Role(OBSERVATION)}
    raise misfit(model, layout, list(model.inputs))


def _pair_states(trace: Trace, states: list[str], unknown: tuple[str, ...]) -> dict[str, str]:
    """Each other input got an output: by name, or else the last ones of its size, in order."""
    outputs = trace.model.outputs
    pairs = {}
    for state in states:
        names = state.replace("in", "out"), f"next_{state}", f"new_{state}", f"{state}_out"
        named = [output for output in outputs if output in names]
        if named:
            pairs[state] = named[0]
    for state in reversed(states):
        free = [output for output in outputs if output not in pairs.values()]
        sized = [it for it in free if it not in unknown and trace.size(it) == trace.size(state)]
        if state not in pairs and sized and len(free) > 1:
            pairs[state] = sized[-1]
    return pairs


class _ReleasedTrace(Trace):
    """It computed on real numbers, whatever their types, and however many operations that took."""

    def __init__(self, model: OnnxModel, layout: Layout, roles: Roles) -> None:
        super().__init__(replace(model, nodes=[]), layout, roles)  # This only feeds the inputs.
        self.model, self.structure = model, Structure(model)
        with budget(_MAX_TRACED_VALUES, math.inf), np.errstate(all="ignore"):
            for node in model.nodes:
                self._values.update(zip(node.outputs, self._results_or_errors(node), strict=False))

    def _run(self, node: Node) -> list[Value]:
        arguments = [self.value(name) for name in node.inputs]
        return list(run_operator(_OPERATORS[node.operator], node, arguments, self.model.opset))


def _divide(x: Value, y: Value) -> Value:
    """It rounded only if one side was an integer constant."""
    constants = [np.asarray(side) for side in (x, y) if not isinstance(side, Tensor)]
    is_rounded = any(constant.dtype.kind in "iu" for constant in constants)
    return cast(x / y, np.dtype(np.int64)) if is_rounded else x / y


def _one_hot(indices: Value, depth: Any, values: Value, axis: int = -1) -> Value:
    """It left every place off for a negative index, or a fraction."""
    check_size(integers(depth))
    is_hot = apply("equal", indices[..., None], np.arange(integers(depth)[0]))
    encoded = apply("where", is_hot, values[1], values[0])
    return rearrange(encoded, lambda array: np.moveaxis(array, -1, axis))


def _power(x: Value, exponent: Value) -> Value:
    """It went through a logarithm for lower powers than now."""
    is_number = not isinstance(exponent, Tensor) and np.size(exponent) == 1
    if is_number and abs(degree := float(np.ravel(exponent)[0])) > _MAX_MULTIPLIED_POWER:
        return apply("exp", apply("log", x) * degree)
    return OPERATORS["Pow"](x, exponent)


_OPERATORS = OPERATORS | {"Div": _divide, "OneHot": _one_hot, "Pow": _power}
