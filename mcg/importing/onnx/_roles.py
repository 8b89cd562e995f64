"""What each input of an ONNX model is fed with.

A user may state an input's role. Otherwise its name must show it, except that the observation may
also be found by its shape, and a hidden state by the graph (`_states.py`). An input that is left
with no role is an error, if the policy needs it.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from mcg._utils.errors import McgError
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


def role_by_name(name: str, shape: tuple[int, ...], mask_size: int) -> Role | None:
    """Recognise an action mask, a flag or a sequence length. `mask_size` is 0 if there is none."""
    words = " ".join(word for word in words_of(name) if word not in ("in", "input"))
    size = math.prod(shape)
    if is_named_like_a_mask(name) and size == mask_size:
        return Role(ACTION_MASK)
    if re.search("episode ?start", words) or (size == 1 and _START_NAME.fullmatch(words)):
        return Role(EPISODE_START)
    if size == 1 and _NOT_START_NAME.fullmatch(words):
        return Role(NOT_EPISODE_START)
    if size == 1 and _LENGTH_NAME.fullmatch(words):
        return ALL_ONES  # The policy is given one step at a time.
    return None


def is_named_like_a_mask(name: str) -> bool:
    """Say whether a name is one for the actions that are allowed."""
    return bool(_MASK_NAME.fullmatch(" ".join(words_of(name))))


def words_of(name: str) -> list[str]:
    """Split a name in snake case or camel case into lower-case words and numbers."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
