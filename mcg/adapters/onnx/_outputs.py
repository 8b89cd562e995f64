"""Choosing the output of an ONNX model that is its policy, and telling what that output means."""

import re
from typing import Any, NamedTuple

import numpy as np

from mcg._errors import McgError
from mcg.adapters.onnx._file import OnnxModel
from mcg.adapters.onnx._tracing import Trace
from mcg.agents import ActionDistribution, Gaussian, action_bias_and_scale
from mcg.agents.graph import Value, apply, concatenate, reshape

CONTINUOUS_KINDS = ("action", "scaled-action")
DISCRETE_KINDS = ("logits", "probabilities", "values")

_SHAPING = ("Cast", "Expand", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
_CHOOSING = ("ArgMax", "Round")  # Behind these lie the scores that an action was chosen by.
_OF_LOGITS = ("LogSoftmax", "Multinomial", "Sigmoid", "Softmax")
_POLICY_NAME = re.compile(r"(?!.*(log_?prob|std|shape))(.*(act|logit|polic|prob|mean)|mu|pi|q)")


class Output(NamedTuple):
    """One way to read a model: the output's `name`, its `kind`, and the values that it rests on."""

    name: str
    kind: str
    sources: list[str]


def readings(
    model: OnnxModel, trace: Trace, distribution: ActionDistribution, option: str | None
) -> tuple[list[Output], list[str]]:
    """Return the possible readings, the likeliest first, and a sentence for each guess.

    `option` is the user's `NAME`, `KIND` or `NAME:KIND`.
    """
    is_continuous = isinstance(distribution, Gaussian)
    kinds = CONTINUOUS_KINDS if is_continuous else DISCRETE_KINDS
    name, _, kind = (option or "").rpartition(":")
    if kind not in kinds:
        name, kind = option or "", ""
    if name and name not in trace.results:
        raise McgError(
            f"the ONNX output {option!r} is no known NAME, KIND or NAME:KIND; the names here are "
            f"{', '.join(trace.results)}, and the kinds are {', '.join(kinds)}"
        )
    found = [
        Output(it, "", [it]) if is_continuous else _scores_behind(model, it)
        for it in ([name] if name else trace.results)
    ]
    (output, *others), guesses = _fitting(model, trace, distribution, found), []
    if others:
        guesses.append(
            f"{model.name} has several outputs that could be its policy, and {output.name!r} was "
            f"taken rather than {', '.join(repr(it.name) for it in others)}; --onnx-output chooses"
        )
    if isinstance(distribution, Gaussian):
        is_unit = (distribution.low == -1).all() and (distribution.high == 1).all()
        is_open = not (kind or is_unit) and _producer(model, output.name)[0] == "Tanh"
        chosen = CONTINUOUS_KINDS[::-1] if is_open else [kind or "action"]
        return [output._replace(kind=each) for each in chosen], guesses
    if output.kind == "logits":  # The graph shows it, whatever comes of them at the output.
        return [output], guesses
    if kind == "probabilities" and _sample(trace, output).min() < 0:
        raise McgError(f"the output {output.name!r} can be negative, so it is not probabilities")
    kind = kind or _kind_of_scores(trace, output, len(distribution.counts))
    return [output._replace(kind=kind)], guesses


def parameters(trace: Trace, output: Output, distribution: ActionDistribution) -> Value:
    """Turn an output into the distribution's parameters."""
    values = _joined(trace, output)
    if isinstance(distribution, Gaussian):
        if output.kind == "action":
            bias, scale = action_bias_and_scale(distribution.low, distribution.high, False)
            values = (values - bias) / scale
        mean = apply("minimum", apply("maximum", values, -1.0), 1.0)
        return concatenate([mean, np.zeros(mean.size)])
    if values.size != distribution.parameters:  # Each binary dimension has one number, for its 1.
        others = 1 - values if output.kind == "probabilities" else np.zeros(values.size)
        values = concatenate([others[:, None], values[:, None]], 1)
    return apply("log", values) if output.kind == "probabilities" else values


def _joined(trace: Trace, output: Output) -> Value:
    parts = [reshape(trace.value(name), (-1,)) for name in output.sources]
    return parts[0] if len(parts) == 1 else concatenate(parts)


def _fitting(
    model: OnnxModel, trace: Trace, distribution: ActionDistribution, outputs: list[Output]
) -> list[Output]:
    """Return the outputs that may be the policy, or else raise `McgError`."""
    counts, sizes = distribution.counts, {}
    wanted = [len(counts)] if isinstance(distribution, Gaussian) else [sum(counts)]
    wanted += [len(counts)] if set(counts) == {2} and len(counts) > 1 else []
    for output in outputs:
        values = [trace.values.get(name) for name in output.sources]
        # One that cannot be computed may well be the policy, so it must not be passed over.
        is_known = all(hasattr(value, "size") for value in values)
        sizes[output.name] = sum(value.size for value in values) if is_known else None  # type: ignore[union-attr]
    fitting = [output for output in outputs if sizes[output.name] in (*wanted, None)]
    if not fitting:
        shown = ", ".join(f"{name!r} has {size}" for name, size in sizes.items())
        raise McgError(
            f"agent {model.name} does not fit the environment: its actions need an output of "
            f"{wanted[0]} numbers, and {shown}"
        )
    fitting = [it for it in fitting if _POLICY_NAME.match(it.name.lower())] or fitting
    rivals = {tuple(it.sources): it for it in fitting[1:] if sizes[it.name] is not None}
    return [fitting[0], *(it for it in rivals.values() if it.sources != fitting[0].sources)]


def _producer(model: OnnxModel, name: str) -> tuple[str, list[str]]:
    """Go back past mere changes of shape, and return that operator and its inputs."""
    for node in reversed(model.nodes):
        if name in node.outputs and node.operator not in _SHAPING:
            return node.operator, node.inputs
        name = node.inputs[0] if name in node.outputs else name
    return "", []


def _scores_behind(model: OnnxModel, name: str) -> Output:
    """A chosen action leaves no room for a message, so go back to what it was chosen by."""
    operator, inputs = _producer(model, name)
    if operator in _OF_LOGITS:
        return Output(name, "logits", inputs[:1])
    if operator in _CHOOSING:
        behind = _scores_behind(model, inputs[0])
        return behind._replace(name=name, kind=behind.kind or "chosen")
    if operator == "Concat":
        parts = [_scores_behind(model, part) for part in inputs]
        if len({part.kind for part in parts}) == 1 and parts[0].kind:
            return Output(name, parts[0].kind, [it for part in parts for it in part.sources])
    return Output(name, "", [name])


def _sample(trace: Trace, output: Output) -> Any:
    """Return the output at the observation with which the model was traced."""
    scores = _joined(trace, output)
    return getattr(scores, "sample", scores)


def _kind_of_scores(trace: Trace, output: Output, dimensions: int) -> str:
    """Logits and values are read alike, except that values need a temperature."""
    sample = _sample(trace, output)
    if sample.min() > 0 and abs(sample.sum() - dimensions) < 1e-6:
        return "probabilities"
    return "logits" if "logit" in output.name.lower() else "values"
