"""What each input of an ONNX model is fed with.

A user may state an input's role. Otherwise its name must show it, except that the observation may
also be found by its shape, and a hidden state by the graph (`_inputs.py`). An input that is left
with no role is an error, if the policy needs it.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.graph import Tensor, check_size, matmul, rearrange, reshape
from mcg.agents.spaces import Layout, channels_first, columns_of, describe, flat_parts, flat_size
from mcg.importing.onnx._file import OnnxModel

OBSERVATION = "observation"
STATE = "state"
ACTION_MASK = "action-mask"
EPISODE_START = "episode-start"
NOT_EPISODE_START = "not-episode-start"
CONSTANT = "constant"

HOW_TO_STATE = "`mcg import --onnx-input NAME=ROLE`, or onnx_inputs= in Python"
ROLE_FORMS = (
    "observation, observation:KEY, state:OUTPUT, action-mask, episode-start, not-episode-start "
    "and constant:NUMBER"
)

# These match a whole name, as `words_of` spells it.
_MASK_NAME = re.compile(
    r"((legal|valid|avail|available) )?(actions? )?masks?"
    r"|(legal|valid|avail|available) (actions|moves)( masks?)?"
)
_START_NAME = re.compile(r"((is|prev|last|next) )?(dones?|resets?|first|init)( flags?)?")
_NOT_START_NAME = re.compile(r"not dones?( masks?)?")
_LENGTH_NAME = re.compile(r"(seq|sequence) (lens?|lengths?)")


class Role(NamedTuple):
    """One of the kinds above, with its key, output or number if it has one."""

    kind: str
    argument: str = ""

    def __str__(self) -> str:
        return f"{self.kind}:{self.argument}" if self.argument else self.kind


Roles = dict[str, Role]
"""By the name of an input."""

ALL_ONES = Role(CONSTANT, "1")


def parse_roles(model: OnnxModel, stated: Mapping[str, str]) -> Roles:
    """Check the roles that a user or a trajectory's header states."""
    if not isinstance(stated, Mapping):
        raise TypeError(f"onnx_inputs maps names to roles, and cannot be {type(stated).__name__}")
    roles = {}
    for name, text in stated.items():
        if name not in model.inputs:
            raise McgError(f"{model.name} has no input {name!r}; it has {', '.join(model.inputs)}")
        kind, _, argument = str(text).partition(":")
        if kind == STATE and argument not in model.outputs:
            raise McgError(
                f"the input {name!r} is a hidden state, so its role is state:OUTPUT, with one of "
                f"the outputs {', '.join(model.outputs)}"
            )
        is_plain = kind in (ACTION_MASK, EPISODE_START, NOT_EPISODE_START) and not argument
        is_constant = kind == CONSTANT and _is_number(argument)
        if not (is_plain or is_constant or kind in (OBSERVATION, STATE)):
            raise McgError(f"{text!r} is no role for an ONNX input; the roles are {ROLE_FORMS}")
        roles[name] = Role(kind, argument)
    return roles


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def role_by_name(name: str, shape: tuple[int, ...], mask_size: int) -> Role | None:
    """Recognise an action mask, a flag or a sequence length. `mask_size` is 0 if there is none."""
    words = " ".join(word for word in words_of(name) if word not in ("in", "input"))
    size = math.prod(shape)
    if _is_named_like_a_mask(name) and size == mask_size:
        return Role(ACTION_MASK)
    if re.search("episode ?start", words) or (size == 1 and _START_NAME.fullmatch(words)):
        return Role(EPISODE_START)
    if size == 1 and _NOT_START_NAME.fullmatch(words):
        return Role(NOT_EPISODE_START)
    if size == 1 and _LENGTH_NAME.fullmatch(words):
        return ALL_ONES  # The policy is given one step at a time.
    return None


def _is_named_like_a_mask(name: str) -> bool:
    """Say whether a name is one for the actions that are allowed."""
    return bool(_MASK_NAME.fullmatch(" ".join(words_of(name))))


def words_of(name: str) -> list[str]:
    """Split a name in snake case or camel case into lower-case words and numbers."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def roles_by_key(model: OnnxModel, layout: Layout, names: list[str]) -> Roles:
    """Give a dict's parts to those of the inputs `names` that are named after them."""
    parts = {str(key): part for key, part, _ in flat_parts(layout)}
    roles = {}
    for name in names:
        keys = [name] if name in parts else [key for key in parts if _mean_the_same(name, key)]
        if len(keys) == 1 and fits_input(parts[keys[0]], model.inputs[name]):
            roles[name] = Role(OBSERVATION, keys[0])
    return roles


def _mean_the_same(name: str, key: str) -> bool:
    if _is_named_like_a_mask(name):
        return _is_named_like_a_mask(key)
    return {name, key} <= {"obs", "observation", "observations"}


def whole_observation_roles(
    model: OnnxModel, layout: Layout, names: list[str]
) -> tuple[Roles, list[str]]:
    """Choose the inputs for the whole observation among `names`, which are in order of preference.

    Also return a sentence for each guess.
    """
    named = [name for name in model.inputs if name in names and "obs" in name.lower()]
    shapes = [model.inputs[name] for name in named]
    if len(named) > 1 and _parts_for(layout, shapes):
        return dict.fromkeys(named, Role(OBSERVATION)), []
    if len(named) > 1 and _is_cut_into(layout, shapes):
        guess = (
            f"{model.name} has several inputs for observations, so the observation was cut into "
            f"{', '.join(named)}, in that order; give each the role observation to confirm it "
            f"({HOW_TO_STATE})"
        )
        return dict.fromkeys(named, Role(OBSERVATION)), [guess]
    for name in sorted(names, key=lambda name: name not in named):
        if fits_input(layout, model.inputs[name]):
            return {name: Role(OBSERVATION)}, []
    raise misfit(model, layout, list(model.inputs))


def observation_inputs(
    model: OnnxModel, layout: Layout, roles: Roles, flat: Tensor
) -> dict[str, Tensor]:
    """Return the value of each input whose role is the observation, given the `flat` one."""
    keys = {name: role.argument for name, role in roles.items() if role.kind == OBSERVATION}
    inputs: dict[str, Tensor | None] = dict.fromkeys(keys)
    for key, part, place in flat_parts(layout):
        for name in model.inputs:
            if keys.get(name) == str(key):
                inputs[name] = _as_input(part, flat[place], model.inputs[name])

    whole = [name for name in model.inputs if keys.get(name) == ""]
    shapes = [model.inputs[name] for name in whole]
    if len(whole) == 1:
        inputs[whole[0]] = _as_input(layout, flat, shapes[0])
    elif whole and (_parts_for(layout, shapes) or _is_cut_into(layout, shapes)):
        parts = _parts_for(layout, shapes) or [{"type": "Box", "shape": it} for it in shapes]
        start = 0
        for name, part in zip(whole, parts, strict=True):
            stop = start + flat_size(part)
            inputs[name] = _as_input(part, flat[start:stop], model.inputs[name])
            start = stop

    fed = {name: tensor for name, tensor in inputs.items() if tensor is not None}
    if len(fed) < len(inputs):
        raise misfit(model, layout, [name for name in inputs if name not in fed])
    return fed


def fits_input(layout: Layout, shape: tuple[int, ...]) -> bool:
    """Say whether an observation can be arranged as an input of `shape`."""
    size = math.prod(shape)
    if size != flat_size(layout):
        return layout["type"] != "Box" and size == len(columns_of(layout))
    own = tuple(layout.get("shape", ()))
    return _is_in_order(own, shape) or _without_ones(channels_first(own)) == _without_ones(shape)


def _as_input(layout: Layout, flat: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """Arrange a flat observation as an input of `shape`, if it fits."""
    if not fits_input(layout, shape):
        return None
    size = math.prod(shape)
    if size != flat.size:
        # The input takes discrete values as integers, and the flat observation has them one-hot.
        check_size([flat.size, size])
        codes = [np.arange(it[0], sum(it)) if it else np.ones(1) for it in columns_of(layout)]
        columns = np.eye(size).repeat(list(map(len, codes)), axis=0)
        return reshape(matmul(flat, columns * np.concatenate(codes)[:, None]), shape)
    own = tuple(layout.get("shape", ()))
    if _is_in_order(own, shape):
        return reshape(flat, shape)
    return rearrange(flat, lambda image: image.reshape(own).transpose(2, 0, 1).reshape(shape))


def _parts_for(layout: Layout, shapes: list[tuple[int, ...]]) -> list[Layout]:
    """Return a tuple's parts if each fits one of the shapes, in order, and otherwise nothing."""
    parts = layout["parts"] if layout["type"] == "Tuple" else []
    return parts if len(parts) == len(shapes) and all(map(fits_input, parts, shapes)) else []


def _is_cut_into(layout: Layout, shapes: list[tuple[int, ...]]) -> bool:
    """Say whether an observation is a vector with just enough numbers for all the shapes."""
    is_vector = layout["type"] == "Box" and len(_without_ones(layout["shape"])) == 1
    return is_vector and sum(map(math.prod, shapes)) == flat_size(layout)


def _is_in_order(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Say whether two shapes of one size differ only in axes of size 1, or one of them is flat."""
    given = _without_ones(own)
    wanted = _without_ones(shape)
    return given == wanted or min(len(given), len(wanted)) < 2


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def misfit(model: OnnxModel, layout: Layout, names: list[str]) -> McgError:
    """Say that the inputs `names` cannot take a game's observations."""
    shown = ", ".join(f"{name!r} of shape {model.inputs[name]}" for name in names)
    advice = "state any wrappers that it was trained inside"
    if len(model.inputs) > 1:
        advice += f", or the inputs' roles ({HOW_TO_STATE})"
    return McgError(
        f"agent {model.name} does not fit the environment: it takes {shown}, and the "
        f"observations are {describe(layout)}; {advice}"
    )
