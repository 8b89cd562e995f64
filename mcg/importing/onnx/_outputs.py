"""Choosing the output of an ONNX model that is its policy."""

import re

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents import ActionDistribution, Gaussian
from mcg.importing.onnx._kinds import (
    CONTINUOUS_KINDS,
    DETERMINISTIC_KINDS,
    DISCRETE_KINDS,
    GAUSSIAN_KINDS,
    Output,
    continuous_readings,
    discrete_reading,
    is_a_softmax,
    is_sampled,
    parameters,
    probe,
    scores_behind,
)
from mcg.importing.onnx._roles import STATE
from mcg.importing.onnx._tracing import Trace

_POLICY_NAME = re.compile(r"(?!.*(log_?p(rob|$)|std|shape))(.*(act|logit|polic|prob|mean)|mu|pi|q)")
_NAMES_OF_KINDS = {"logits": "logit", "probabilities": "prob"}  # Their usual words.
_SAME_POLICY_TOLERANCE = 1e-4  # Two outputs whose parameters differ by less are the same policy.


def readings(
    trace: Trace, distribution: ActionDistribution, option: str | None
) -> tuple[list[Output], list[str]]:
    """Return the possible readings of one output, the likeliest first, and what was guessed.

    `option` is the user's `NAME`, `KIND` or `NAME:KIND`.
    """
    model = trace.model
    stated_name, kind = _parse(trace, distribution, option or "")

    def read(name: str) -> list[Output]:
        if isinstance(distribution, Gaussian):
            return continuous_readings(trace, name, kind, distribution)
        return [discrete_reading(trace, name, kind, distribution.counts)]

    def is_same_policy(first: str, second: str) -> bool:
        try:
            ours, theirs = (_probed(trace, read(it)[0], distribution) for it in (first, second))
        except McgError:
            return False
        if ours is None or theirs is None:
            return False
        return np.allclose(ours, theirs, rtol=0, atol=_SAME_POLICY_TOLERANCE)

    name, *others = _candidates(trace, distribution, stated_name, kind)
    twins = [other for other in others if is_same_policy(name, other)]
    rivals = [other for other in others if other not in twins]
    # Of outputs that are the same policy, take the one that leaves the least open.
    name = min(
        [name, *twins],
        key=lambda output: (is_sampled(trace, output), read(output)[0].kind in DETERMINISTIC_KINDS),
    )

    guesses = []
    if rivals:
        guesses.append(
            f"{model.name} has several outputs that could be its policy, and {name!r} was "
            f"taken rather than {', '.join(map(repr, rivals))}; --onnx-output chooses"
        )
    outputs = read(name)
    if any(is_sampled(trace, source) for source in outputs[0].sources) and not stated_name:
        guesses.append(
            f"{model.name} samples {name!r}, and it is played with that noise at its mean; name "
            "the output with --onnx-output to confirm it"
        )
    if kind in ("logits", "values") and is_a_softmax(trace, name):
        guesses.append(
            f"{model.name} makes {name!r} with a softmax, so it looks like probabilities, but it "
            f"is played as {kind}, as --onnx-output states"
        )
    return outputs, guesses


def _parse(trace: Trace, distribution: ActionDistribution, option: str) -> tuple[str, str]:
    """Split the user's option into a name and a kind, either of which may be empty."""
    kinds = CONTINUOUS_KINDS if isinstance(distribution, Gaussian) else DISCRETE_KINDS
    name, _, kind = option.rpartition(":")
    if kind not in kinds:
        name, kind = option, ""
    if name and name not in trace.model.outputs:
        raise McgError(
            f"the ONNX output {option!r} is no known NAME, KIND or NAME:KIND; the names here are "
            f"{', '.join(trace.model.outputs)}, and the kinds are {', '.join(kinds)}"
        )
    return name, kind


def _candidates(
    trace: Trace, distribution: ActionDistribution, stated_name: str, kind: str
) -> list[str]:
    """Return the outputs that may be the policy, the likeliest first, or else raise `McgError`."""
    is_continuous = isinstance(distribution, Gaussian)
    names = [stated_name] if stated_name else trace.model.outputs
    states = [role.argument for role in trace.roles.values() if role.kind == STATE]
    names = [name for name in names if name not in states] or names
    # ML-Agents adds constants such as its version, and has outputs for both types of action.
    names = [name for name in names if trace.varies(name)] or names
    other_type = "discrete_actions" if is_continuous else "continuous_actions"
    names = [name for name in names if other_type not in name] or names

    sizes = {name: _size(trace, name, is_continuous) for name in names}
    wanted = _wanted_sizes(distribution, kind)
    # One that cannot be computed may well be the policy, so it must not be passed over.
    fitting = [name for name in names if sizes[name] in (*wanted, None)]
    doubled = [name for name in names if is_continuous and sizes[name] == distribution.parameters]
    if not kind and not fitting:
        fitting = [name for name in doubled if stated_name or _is_from_rllib(trace, name)]
    if not fitting:
        shown = ", ".join(f"{name!r} has {size}" for name, size in sizes.items())
        advice = "; if that is means and log standard deviations, state its kind with --onnx-output"
        raise McgError(
            f"agent {trace.model.name} does not fit the environment: its actions need an output of "
            f"{wanted[0]} numbers, and {shown}{advice if doubled else ''}"
        )
    fitting = [name for name in fitting if _POLICY_NAME.match(name.lower())] or fitting
    if kind in _NAMES_OF_KINDS:
        fitting = [name for name in fitting if _NAMES_OF_KINDS[kind] in name.lower()] or fitting
    first, *others = sorted(fitting, key=lambda name: "deterministic" not in name)
    return [first, *(name for name in others if sizes[name] is not None)]


def _wanted_sizes(distribution: ActionDistribution, kind: str) -> list[int]:
    counts = distribution.counts
    if isinstance(distribution, Gaussian):
        return [distribution.parameters if kind in GAUSSIAN_KINDS else len(counts)]
    is_multi_binary = set(counts) == {2} and len(counts) > 1
    return [sum(counts), len(counts)] if is_multi_binary else [sum(counts)]


def _size(trace: Trace, name: str, is_continuous: bool) -> int | None:
    """Return how many numbers an output gives the policy, or None if they cannot be computed."""
    sources = [name] if is_continuous else scores_behind(trace, name).sources
    sizes = [trace.size(source) for source in sources]
    return None if None in sizes else sum(filter(None, sizes))


def _is_from_rllib(trace: Trace, name: str) -> bool:
    has_its_states = any(source.startswith("state_in") for source in trace.model.inputs)
    return "dist_inputs" in name or (name == "output" and has_its_states)


def _probed(trace: Trace, output: Output, distribution: ActionDistribution) -> np.ndarray | None:
    """Return the policy at a few observations, in a form that is the same for equal policies."""
    rows = probe(trace, parameters(trace, output, distribution))
    if rows is None or isinstance(distribution, Gaussian):
        return rows
    parts = np.split(rows, np.cumsum(distribution.counts)[:-1], axis=1)
    return np.hstack([np.exp(part - part.max(axis=1, keepdims=True)) for part in parts])
