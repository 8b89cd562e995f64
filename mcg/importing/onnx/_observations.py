"""Finding the inputs that take the observation, and arranging it in their shapes."""

import math

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.graph import Tensor, check_size, matmul, rearrange, reshape
from mcg.agents.spaces import Layout, channels_first, columns_of, describe, flat_parts, flat_size
from mcg.importing.onnx._file import OnnxModel
from mcg.importing.onnx._roles import HOW_TO_STATE, OBSERVATION, Role, Roles, is_named_like_a_mask


def roles_by_key(model: OnnxModel, layout: Layout, names: list[str]) -> Roles:
    """Give a dict's parts to those of the inputs `names` that are named after them."""
    parts = {str(key): part for key, part, _ in flat_parts(layout)}
    roles = {}
    for name in names:
        keys = [name] if name in parts else [key for key in parts if _mean_the_same(name, key)]
        if len(keys) == 1 and fits_input(parts[keys[0]], model.inputs[name]):
            roles[name] = Role(OBSERVATION, keys[0])
    return roles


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


def _mean_the_same(name: str, key: str) -> bool:
    if is_named_like_a_mask(name):
        return is_named_like_a_mask(key)
    return {name, key} <= {"obs", "observation", "observations"}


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
