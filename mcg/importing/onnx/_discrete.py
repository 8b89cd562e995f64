"""Telling what an output for discrete actions means."""

import math
import re

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.graph import Tensor
from mcg.importing.onnx._kinds import Output, joined
from mcg.importing.onnx._probing import probe
from mcg.importing.onnx._scores import Scores, scores_behind
from mcg.importing.onnx._tracing import Trace

_LOGITS_NAME = re.compile("logit|dist_inputs")  # The second is RLlib's word for them.
_SUM_TOLERANCE = 1e-4  # Exporters add a small number to probabilities before a logarithm.


def discrete_reading(trace: Trace, name: str, kind: str, counts: tuple[int, ...]) -> Output:
    """Read an output as the stated `kind`, or else as the kind that the graph shows.

    `counts` has the number of values of each dimension of the action.
    """
    scores = scores_behind(trace, name)
    _check_axes(trace, scores)
    links = {link.operator for link in scores.links}
    # A sigmoid's input is a logit only if it stands alone for a binary choice.
    is_binary = joined(trace, scores.sources).size == len(counts)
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
    values = joined(trace, scores.values)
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
    probed = probe(trace, joined(trace, scores.values))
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
