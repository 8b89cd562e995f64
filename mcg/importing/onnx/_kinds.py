"""The kinds of output, and how each becomes the parameters of an action distribution."""

from typing import NamedTuple

import numpy as np

from mcg.agents import ActionDistribution, Gaussian, action_bias_and_scale
from mcg.agents.graph import Value, apply, concatenate, reshape
from mcg.importing.onnx._tracing import Trace

ACTION_KINDS = ("action", "scaled-action")  # One number for each dimension.
# The means, and then the log standard deviations. RLlib's default comes first.
GAUSSIAN_KINDS = ("scaled-gaussian", "gaussian", "squashed-gaussian")
CONTINUOUS_KINDS = (*ACTION_KINDS, *GAUSSIAN_KINDS)
DISCRETE_KINDS = ("logits", "probabilities", "values")
DETERMINISTIC_KINDS = (*ACTION_KINDS, "values")  # These need a temperature.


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
    values = joined(trace, output.sources)
    if isinstance(distribution, Gaussian):
        return _gaussian_parameters(values, output.kind, distribution)
    are_probabilities = output.kind == "probabilities" and not output.are_logits
    if values.size != distribution.parameters:  # Each binary dimension has one number, for its 1.
        others = 1 - values if are_probabilities else np.zeros(values.size)
        values = concatenate([others[:, None], values[:, None]], 1)
    return apply("log", values) if are_probabilities else values


def joined(trace: Trace, names: list[str]) -> Value:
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
