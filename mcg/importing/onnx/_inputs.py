"""Settling the role of every input, from the user's word down to the graph's evidence.

A hidden state is paired with the output that is its next value. Equal sizes show nothing, as an
action mask has the size of the logits. So a pair needs matching names, or else a graph in which the
output is computed from both the input and the observation, and goes on into the network.
"""

import math
from typing import NamedTuple

from mcg._utils.errors import McgError
from mcg.agents.spaces import Layout
from mcg.importing.onnx._file import Node, OnnxModel
from mcg.importing.onnx._roles import (
    ACTION_MASK,
    ALL_ONES,
    HOW_TO_STATE,
    OBSERVATION,
    STATE,
    Role,
    Roles,
    role_by_name,
    roles_by_key,
    whole_observation_roles,
    words_of,
)
from mcg.importing.onnx._tracing import SHAPING, Structure, Trace
from mcg.importing.onnx.operators import RECURRENT

# The words by which a state's two names may differ.
_DIRECTIONS = ("in", "ins", "input", "out", "outs", "output", "next", "new")
_MOVING = (*SHAPING, "Concat", "Gather", "Slice", "Split", "Transpose")  # They change no number.
_CARRYING = (*_MOVING, "Add", "Mul", "Sub", "Where")  # A gated cell carries its state by these.
_WEIGHTED = ("Conv", "Gemm", "MatMul", *RECURRENT)  # The layers of a network.
_STATE_SLOTS = {5: 1, 6: 2}  # A recurrent operator's inputs of a state, and their outputs.


class Masks(NamedTuple):
    """A game's action masks: their `size`, or 0 for continuous actions, and whether it has any."""

    size: int
    are_given: bool


def trace_with_roles(
    model: OnnxModel, layout: Layout, masks: Masks, stated: Roles
) -> tuple[Trace, list[str]]:
    """Run a model with a role for each input that shows one, and say what was guessed."""
    for name, role in stated.items():
        size = math.prod(model.inputs[name])
        if role.kind == ACTION_MASK and size != masks.size:
            raise McgError(
                f"the input {name!r} of {model.name} has {size} numbers, so it is no mask for the "
                f"game's {masks.size} discrete actions"
            )
    roles = dict(stated)
    guesses = []

    def undecided() -> list[str]:
        return [name for name in model.inputs if name not in roles]

    roles |= roles_by_key(model, layout, undecided())
    for name in undecided():
        named = role_by_name(name, model.inputs[name], masks.size)
        if named is None or len(model.inputs) == 1:
            continue
        if named.kind == ACTION_MASK and not masks.are_given:
            named = ALL_ONES
            guesses.append(
                f"{model.name} takes action masks as {name!r}, and is told that every action is "
                "allowed; if the game has masks, state the wrapper ActionMask, and if not, give "
                f"that input the role {ALL_ONES} ({HOW_TO_STATE})"
            )
        roles[name] = named

    if not any(role.kind == OBSERVATION for role in roles.values()):
        states = _declared_states(model, Structure(model))
        preferred = sorted(undecided(), key=lambda name: name in states)
        observed, more_guesses = whole_observation_roles(model, layout, preferred)
        roles |= observed
        guesses += more_guesses

    # States are paired last, since the sizes of the outputs are known only after a run.
    trace = Trace(model, layout, roles)
    paired, more_guesses = _state_roles(trace)
    trace.roles |= paired
    return trace, guesses + more_guesses


def _declared_states(model: OnnxModel, structure: Structure) -> set[str]:
    """Return the inputs that a name or a recurrent operator marks as a hidden state."""
    initial = [
        name
        for node in model.nodes
        if node.operator in RECURRENT
        for slot, name in enumerate(node.inputs)
        if slot in _STATE_SLOTS
    ]
    reaching = structure.ancestors(initial, _MOVING)
    return {
        name
        for name in model.inputs
        if name in reaching or any(_names_match(name, output) for output in model.outputs)
    }


def _state_roles(trace: Trace) -> tuple[Roles, list[str]]:
    """Find the hidden states among the inputs that have no role yet, and say what was guessed."""
    model, structure = trace.model, trace.structure
    unpaired = [name for name in model.inputs if name not in trace.roles]
    taken = {role.argument for role in trace.roles.values() if role.kind == STATE}
    roles: Roles = {}
    guesses = []

    def pair(name: str, outputs: list[str]) -> bool:
        size = trace.value(name).size
        # An output that cannot be computed has no size. Its error is raised if it is needed.
        fitting = [it for it in outputs if it not in taken and trace.size(it) in (size, None)]
        if fitting:
            roles[name] = Role(STATE, fitting[0])
            taken.add(fitting[0])
            unpaired.remove(name)
        return bool(fitting)

    for name in list(unpaired):
        pair(name, [output for output in model.outputs if _names_match(name, output)])
    if not unpaired:
        return roles, []

    candidates = _memories(trace)
    for name in list(unpaired):
        carried = _carried_from(model.nodes, name)
        pair(name, [output for output in candidates if output in carried])
    for name in list(unpaired):
        if not pair(name, [output for output, sources in candidates.items() if name in sources]):
            continue
        output = roles[name].argument
        if not _is_output_of_a_cell(structure, output):
            guesses.append(
                f"{model.name} has the input {name!r}, which was taken for a hidden state that "
                f"comes back as {output!r}; confirm it with the role state:{output}, or give "
                f"another ({HOW_TO_STATE})"
            )
    return roles, guesses


def _names_match(name: str, output: str) -> bool:
    """Say whether two names differ only in direction, as `h_in` and `h_out` do."""
    stem, other = (
        [word for word in words_of(it) if word not in _DIRECTIONS] for it in (name, output)
    )
    if not any(word.isalpha() for word in stem):  # "input_1" and "output_1" show nothing.
        return False
    return stem == other or (name.endswith("in") and output == name.removesuffix("in") + "out")


def _memories(trace: Trace) -> dict[str, set[str]]:
    """Return the outputs that could be a memory, the earliest first, each with its ancestors."""
    model, structure = trace.model, trace.structure
    layers = [node for node in model.nodes if node.operator in _WEIGHTED]
    in_network = structure.ancestors(name for node in layers for name in node.inputs[:2])
    in_network.update(
        name for node in layers if node.operator in RECURRENT for name in node.outputs
    )
    observed = {name for name, role in trace.roles.items() if role.kind == OBSERVATION}
    found = {}
    for output in model.outputs:
        sources = structure.ancestors([output])
        # Constants are left out, since a shape may serve both an output and a layer.
        copied = filter(trace.varies, structure.ancestors([output], _MOVING))
        if sources & observed and not in_network.isdisjoint(copied):
            found[output] = sources
    return dict(sorted(found.items(), key=lambda item: len(item[1])))


def _carried_from(nodes: list[Node], name: str) -> set[str]:
    """Return the values that an input reaches as a state does, with no weights on the way."""
    reached = {name}
    for node in nodes:
        if node.operator in RECURRENT:
            for slot, result in _STATE_SLOTS.items():
                if not reached.isdisjoint(node.inputs[slot : slot + 1]):
                    reached.update(node.outputs[result : result + 1])
        elif node.operator in _CARRYING and not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
        reached.discard("")
    return reached


def _is_output_of_a_cell(structure: Structure, output: str) -> bool:
    """Recognise a recurrent operator's result, and an LSTM's product of a sigmoid and a tanh."""
    for name in structure.ancestors([output], _MOVING):
        node = structure.producer(name)
        factors = {structure.origin(factor).operator for factor in node.inputs}
        if node.operator in RECURRENT or (
            node.operator == "Mul" and factors == {"Sigmoid", "Tanh"}
        ):
            return True
    return False
