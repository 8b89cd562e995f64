"""Telling what an output for continuous actions means."""

import numpy as np

from mcg.agents import Gaussian
from mcg.importing.onnx._kinds import GAUSSIAN_KINDS, Output
from mcg.importing.onnx._tracing import Trace
from mcg.importing.onnx.operators import NOISE


def continuous_readings(trace: Trace, name: str, kind: str, actions: Gaussian) -> list[Output]:
    """Return the ways to read an output, the likeliest first. A stated `kind` leaves only one."""
    has_unit_bounds = (actions.low == -1).all() and (actions.high == 1).all()
    if kind:
        kinds = [kind]
    elif trace.size(name) == actions.parameters:
        kinds = [it for it in GAUSSIAN_KINDS if it != "gaussian" or not has_unit_bounds]
    elif has_unit_bounds:
        kinds = ["action"]
    elif trace.structure.origin(name).operator == "Tanh":
        kinds = ["scaled-action", "action"]
    elif _is_clipped_to_one(trace, name):
        kinds = ["action", "scaled-action"]
    else:
        kinds = ["action"]
    return [Output(name, each, [name]) for each in kinds]


def why_open(trace: Trace, output: Output) -> str:
    """Say which of several readings was taken, for a warning."""
    if output.kind in GAUSSIAN_KINDS:
        return (
            "gives two numbers for each dimension of the action, which were taken for means and "
            "log standard deviations where the bounds are -1 and 1, as in RLlib's PPO"
        )
    if trace.structure.origin(output.name).operator == "Tanh":
        return "ends in tanh, so its -1 to 1 was scaled to the action's bounds"
    return "clips its action from -1 to 1, which was not scaled to the action's bounds"


def is_sampled(trace: Trace, name: str) -> bool:
    """Say whether the model draws random numbers for a value."""
    sources = trace.structure.ancestors([name])
    return any(trace.structure.producer(source).operator in NOISE for source in sources)


def _is_clipped_to_one(trace: Trace, name: str) -> bool:
    """Recognise `clip(x, -1, 1)`, and ML-Agents' `clip(x, -3, 3) / 3`."""

    def constant(source: str) -> float | None:
        is_number = trace.size(source) == 1 and not trace.varies(source)
        return float(np.ravel(trace.value(source))[0]) if is_number else None

    node = trace.structure.origin(name)
    bound: float | None = 1.0
    if node.operator == "Div" and len(node.inputs) == 2:
        bound = constant(node.inputs[1])
        node = trace.structure.origin(node.inputs[0])
    if node.operator != "Clip" or bound is None:
        return False
    # Older versions of the standard have the bounds as attributes.
    bounds = [*map(constant, node.inputs[1:])] or [*map(node.attributes.get, ("min", "max"))]
    return bounds == [-bound, bound]
