"""Layouts and flat observations, against Gymnasium's own functions and values worked by hand."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from hypothesis import given
from hypothesis import strategies as st

from mcg import McgError
from mcg.agents.spaces import (
    columns_of,
    describe,
    fits,
    flat_parts,
    flat_size,
    flatten,
    layout_of,
    map_leaves,
    numbers_of,
    oriented,
    unbatched,
)

SIZES = st.lists(st.integers(1, 3), min_size=1, max_size=3)
LEAVES = st.one_of(
    SIZES.map(lambda shape: Box(-1, 1, tuple(shape))),
    SIZES.map(MultiBinary),
    SIZES.map(MultiDiscrete),
    st.builds(Discrete, st.integers(1, 4), start=st.integers(-2, 2)),
)
SPACES = st.recursive(
    LEAVES,
    lambda parts: (
        st.lists(parts, min_size=1, max_size=3).map(Tuple)
        | st.dictionaries(st.sampled_from("abc"), parts, min_size=1).map(Dict)
    ),
    max_leaves=5,
)
NESTED = Dict([("z", Discrete(3, start=-1)), ("a", Tuple([Box(0, 1, (2,)), MultiBinary(1)]))])
VALUE = {"z": 1, "a": (np.float32([0.5, 0.25]), np.array([True]))}


@given(SPACES)
def test_flattening_is_gymnasiums_and_survives_json(space):
    space.seed(0)
    layout, value = json.loads(json.dumps(layout_of(space))), space.sample()
    assert fits(space, layout)
    assert flat_size(layout) == gym.spaces.flatdim(space)
    assert flatten(layout, value).tolist() == gym.spaces.flatten(space, value).tolist()
    assert len(columns_of(layout)) == len(numbers_of(layout, value))


def test_a_nested_space_by_hand():
    layout = layout_of(NESTED)
    assert describe(layout) == "Dict('z': Discrete(3, start=-1), 'a': Tuple(Box(2,), Box(1,)))"
    assert flatten(layout, VALUE).tolist() == [0, 0, 1, 0.5, 0.25, 1]
    assert numbers_of(layout, VALUE) == [1, 0.5, 0.25, 1]
    assert columns_of(layout) == [[-1, 3], None, None, None]
    places = {key: place for key, _, place in flat_parts(layout)}
    assert places == {"z": slice(0, 3), "a": slice(3, 6)}


@pytest.mark.parametrize(
    "change", [{"z": 2}, {"z": 0.5}, {"a": ([0.5], [1])}, {"a": ([0.5, 0.5],)}, {"a": None}]
)
def test_an_observation_outside_its_space_is_refused(change):
    with pytest.raises(McgError, match="expects observations in Dict"):
        flatten(layout_of(NESTED), VALUE | change)


def test_what_fits():
    layout = layout_of(NESTED)
    assert fits(Dict([("a", NESTED["a"]), ("z", NESTED["z"])]), layout)
    assert not fits(Dict(a=NESTED["a"], z=Discrete(3)), layout)
    assert not fits(Dict(a=NESTED["a"]), layout)
    assert not fits(Text(3), layout)
    with pytest.raises(McgError, match="Text spaces are not supported"):
        layout_of(Text(3))


def test_an_image_may_have_its_channels_last():
    last, first = Box(0, 1, (4, 5, 3)), Box(0, 1, (3, 4, 5))
    assert fits(last, layout_of(first))
    assert not fits(last, layout_of(first), transposing=False)
    assert not fits(first, layout_of(last))
    image = np.arange(60).reshape(4, 5, 3)
    assert oriented(image, (3, 4, 5))[2, 1, 4] == image[1, 4, 2]
    assert oriented(image, (4, 5, 3)) is image


def test_a_batch_of_one_is_opened_and_a_larger_one_refused():
    def batch(size):
        return map_leaves(lambda _, part: np.array([part] * size), NESTED, VALUE)

    for given_value, is_batch in [(VALUE, False), (batch(1), True)]:
        value, was_batch = unbatched(NESTED, given_value)
        assert (numbers_of(layout_of(NESTED), value), was_batch) == ([1, 0.5, 0.25, 1], is_batch)
    with pytest.raises(McgError, match="one environment at a time, not 2"):
        unbatched(NESTED, batch(2))
