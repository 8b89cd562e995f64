"""Settling the role of every input, from the user's word down to the graph's evidence."""

import math
from typing import NamedTuple

from mcg._utils.errors import McgError
from mcg.agents.spaces import Layout
from mcg.importing.onnx._file import OnnxModel
from mcg.importing.onnx._observations import roles_by_key, whole_observation_roles
from mcg.importing.onnx._roles import (
    ACTION_MASK,
    ALL_ONES,
    HOW_TO_STATE,
    OBSERVATION,
    Roles,
    role_by_name,
)
from mcg.importing.onnx._states import declared_states, state_roles
from mcg.importing.onnx._structure import Structure
from mcg.importing.onnx._tracing import Trace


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
        states = declared_states(model, Structure(model))
        preferred = sorted(undecided(), key=lambda name: name in states)
        observed, more_guesses = whole_observation_roles(model, layout, preferred)
        roles |= observed
        guesses += more_guesses

    # States are paired last, since the sizes of the outputs are known only after a run.
    trace = Trace(model, layout, roles)
    paired, more_guesses = state_roles(trace)
    trace.roles |= paired
    return trace, guesses + more_guesses
