"""The kinds of output, how to tell them apart, and how each becomes a distribution's parameters.

A chosen action leaves no room for a message, so the policy is the scores that it was chosen by.
Where the graph does not show their kind, they are probed on a few made-up observations. What that
finds is written to a trajectory's header, so it need not be portable.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents import ActionDistribution, Gaussian, action_bias_and_scale
from mcg.agents.graph import Tensor, Value, apply, concatenate, reshape
from mcg.agents.spaces import Layout
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION
from mcg.importing.onnx._file import Node
from mcg.importing.onnx._tracing import Trace
from mcg.importing.onnx.operators import NOISE

_ACTION_KINDS = ("action", "scaled-action")  # One number for each dimension.
# The means, and then the log standard deviations. RLlib's default comes first.
GAUSSIAN_KINDS = ("scaled-gaussian", "gaussian", "squashed-gaussian")
CONTINUOUS_KINDS = (*_ACTION_KINDS, *GAUSSIAN_KINDS)
DISCRETE_KINDS = ("logits", "probabilities", "values")
DETERMINISTIC_KINDS = (*_ACTION_KINDS, "values")  # These need a temperature.

_CHOOSING = ("ArgMax", "Round")  # These choose an action by scores of any kind.
_TAKING_LOGITS = ("LogSoftmax", "Multinomial", "Sigmoid", "Softmax")
_MAX_DEPTH = 200  # Of choices and concatenations, one behind another.
_MAX_VISITS = 10_000  # Concatenations can double the number of parts at each level.
_PROBES = 4  # How many observations are tried.
_LOGITS_NAME = re.compile("logit|dist_inputs")  # The second is RLlib's word for them.
_SUM_TOLERANCE = 1e-4  # Exporters add a small number to probabilities before a logarithm.


class Output(NamedTuple):
    """One way to read a model.

    Attributes:
        name: The output's.
        kind: What the output is.
        sources: The names of the values that the policy is made from, end to end.
        are_logits: Whether those are the logits behind an output of probabilities.
    """

    name: str
    kind: str
    sources: list[str]
    are_logits: bool = False


def parameters(trace: Trace, output: Output, distribution: ActionDistribution) -> Value:
    """Return shape (distribution.parameters,): logits, or means and log standard deviations."""
    values = _joined(trace, output.sources)
    if isinstance(distribution, Gaussian):
        return _gaussian_parameters(values, output.kind, distribution)
    are_probabilities = output.kind == "probabilities" and not output.are_logits
    if values.size != distribution.parameters:  # Each binary dimension has one number, for its 1.
        others = 1 - values if are_probabilities else np.zeros(values.size)
        values = concatenate([others[:, None], values[:, None]], 1)
    return apply("log", values) if are_probabilities else values


def _joined(trace: Trace, names: list[str]) -> Value:
    """Return some values end to end, as a vector."""
    parts = [reshape(trace.value(name), (-1,)) for name in names]
    return parts[0] if len(parts) == 1 else concatenate(parts)


def _gaussian_parameters(values: Value, kind: str, distribution: Gaussian) -> Value:
    """The parameters are in units where the action's bounds are -1 and 1."""
    bias, scale = action_bias_and_scale(distribution.low, distribution.high, False)
    if kind == "gaussian":
        means, log_stds = values[: bias.size], values[bias.size :]
        return concatenate([(means - bias) / scale, log_stds - apply("log", scale)])
    if kind in GAUSSIAN_KINDS:
        return values
    if kind == "action":
        values = (values - bias) / scale
    mean = apply("minimum", apply("maximum", values, -1.0), 1.0)
    return concatenate([mean, np.zeros(mean.size)])


class Scores(NamedTuple):
    """The scores behind an output. Each list has a part for each of the output's parts, in order.

    Attributes:
        values: The names of the scores, after any choice among them is left out.
        sources: The same, or the logits that the graph made them from.
        links: The nodes that took those logits, such as a `Softmax`. It is empty if none did.
        choices: The nodes that were left out.
    """

    values: list[str]
    sources: list[str]
    links: list[Node]
    choices: list[Node]


def scores_behind(trace: Trace, output: str) -> Scores:
    """Follow an output back past choices of an action, and past what turns logits into them."""
    visits = 0

    def visit(name: str, depth: int) -> Scores:
        nonlocal visits
        visits += 1
        if depth > _MAX_DEPTH or visits > _MAX_VISITS:
            raise McgError(
                f"{trace.model.name} makes {output!r} through too many choices and concatenations; "
                f"the limit is {_MAX_DEPTH} in a row, and {_MAX_VISITS:,} in all"
            )
        node = trace.structure.origin(name)
        if node.operator == "Multinomial" and node.inputs:  # It both takes logits and chooses.
            return Scores(node.inputs[:1], node.inputs[:1], [node], [node])
        if node.operator in _TAKING_LOGITS and node.inputs:
            return Scores([name], node.inputs[:1], [node], [])
        if node.operator in _CHOOSING and node.inputs:
            behind = visit(node.inputs[0], depth + 1)
            return behind._replace(choices=[*behind.choices, node])
        if node.operator == "Concat" and node.inputs:
            parts = [visit(part, depth + 1) for part in node.inputs]
            are_logits = all(part.links for part in parts)
            are_chosen = all(part.choices and not part.links for part in parts)
            if are_logits or are_chosen:
                return Scores(
                    [value for part in parts for value in part.values],
                    [source for part in parts for source in part.sources],
                    [link for part in parts for link in part.links],
                    [choice for part in parts for choice in part.choices],
                )
        return Scores([name], [name], [], [])

    return visit(output, 0)


def probe(trace: Trace, value: Value) -> np.ndarray | None:
    """Return a value at each of the same observations, in shape (probes, size), if it has one."""
    rng = np.random.default_rng(0)
    observations = [_random_observation(trace.layout, rng) for _ in range(_PROBES)]
    if trace.mask_size:
        mask = np.ones(trace.mask_size)
        observations = [{OBSERVATION: each, ACTION_MASK: mask} for each in observations]
    graph = trace.graph(value)
    try:
        results = np.array([graph(observation) for observation in observations])
    except McgError:
        return None
    return None if np.isnan(results).any() else results


def _random_observation(layout: Layout, rng: np.random.Generator) -> Any:
    if layout["type"] == "Box":
        return rng.random(layout["shape"])
    if layout["type"] == "Discrete":
        return layout["start"] + rng.integers(layout["n"])
    parts = [_random_observation(part, rng) for part in layout["parts"]]
    return dict(zip(layout["keys"], parts, strict=True)) if "keys" in layout else parts


def discrete_reading(trace: Trace, name: str, kind: str, counts: tuple[int, ...]) -> Output:
    """Read an output as the stated `kind`, or else as the kind that the graph shows.

    `counts` has the number of values of each dimension of the action.
    """
    scores = scores_behind(trace, name)
    _check_axes(trace, scores)
    links = {link.operator for link in scores.links}
    # A sigmoid's input is a logit only if it stands alone for a binary choice.
    is_binary = _joined(trace, scores.sources).size == len(counts)
    has_logits = bool(links) and (is_binary or "Sigmoid" not in links)
    is_squashed = _ends_in_probabilities(scores)

    if not kind and has_logits:
        kind = "probabilities" if is_squashed else "logits"
    elif not kind:
        kind = _kind_of_scores(trace, name, scores, counts)

    if kind != "probabilities":
        return Output(name, kind, scores.values if is_squashed else scores.sources)
    if has_logits and (is_squashed or scores.choices):
        # This is the same distribution, without the rounding of its smallest probabilities.
        return Output(name, kind, scores.sources, are_logits=True)
    values = _joined(trace, scores.values)
    if np.min(values.sample if isinstance(values, Tensor) else values) < 0:
        raise McgError(f"the output {name!r} can be negative, so it is not probabilities")
    return Output(name, kind, scores.values)


def is_a_softmax(trace: Trace, name: str) -> bool:
    """Say whether the graph shows an output to be probabilities that add up to 1."""
    scores = scores_behind(trace, name)
    return not scores.choices and {link.operator for link in scores.links} == {"Softmax"}


def _ends_in_probabilities(scores: Scores) -> bool:
    links = {link.operator for link in scores.links}
    return bool(links) and links <= {"Sigmoid", "Softmax"} and not scores.choices


def _kind_of_scores(trace: Trace, name: str, scores: Scores, counts: tuple[int, ...]) -> str:
    """Logits and values are read alike, except that values need a temperature."""
    probed = probe(trace, _joined(trace, scores.values))
    if probed is not None and probed.shape[1] == sum(counts):
        if probed.min() > 0 and _adds_up_to_one(probed, counts):
            return "probabilities"
        if probed.max() < _SUM_TOLERANCE and _adds_up_to_one(np.exp(probed), counts):
            return "logits"
    if scores.links:
        return "logits" if scores.choices else "values"
    return "logits" if _LOGITS_NAME.search(name.lower()) else "values"


def _adds_up_to_one(masses: np.ndarray, counts: tuple[int, ...]) -> bool:
    """Check shape (probes, sum(counts)), for each dimension of the action."""
    sums = np.add.reduceat(masses, np.cumsum((0, *counts[:-1])), axis=1)
    return bool(np.abs(sums - 1).max() < _SUM_TOLERANCE)


def _check_axes(trace: Trace, scores: Scores) -> None:
    """Refuse scores in which the values of one dimension of the action are not side by side."""
    default_axes = {"ArgMax": 0}
    if trace.model.opset >= 13:  # Before that, a softmax took in all later axes.
        default_axes |= {"LogSoftmax": -1, "Softmax": -1}
    for node in [*scores.links, *scores.choices]:
        if node.operator not in default_axes:
            continue
        shape = trace.value(node.inputs[0]).shape
        axis = node.attributes.get("axis", default_axes[node.operator])
        if math.prod(shape[axis:][1:]) > 1:
            raise McgError(
                f"{trace.model.name} takes its {node.operator} along axis {axis} of shape {shape}; "
                "export it with the choices of each action along the last axis"
            )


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
