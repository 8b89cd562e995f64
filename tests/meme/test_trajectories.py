"""Damaged and hostile files give one clear line, and never a wrong message."""

import contextlib
import dataclasses
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcg
from mcg import McgError
from mcg.priors import LanguageModel

MESSAGE = "Meet me at the old bridge at noon."
ARRAYS = ("observations", "actions", "rewards", "episode_starts")


@pytest.fixture(scope="module")
def trajectories():
    couplers = ("arimec", "fimec", "interval")
    return {name: mcg.load("CodeCart", coupler=name).send(MESSAGE, seed=0) for name in couplers}


@pytest.fixture
def sent(trajectories):
    return trajectories["arimec"]


def contents(trajectory):
    arrays = {name: getattr(trajectory, name).copy() for name in ARRAYS}
    return {**arrays, "header": json.dumps(trajectory.header)}


def first_steps(trajectory, count):
    return dataclasses.replace(trajectory, **{n: getattr(trajectory, n)[:count] for n in ARRAYS})


def test_the_file_has_the_documented_layout(sent, tmp_path):
    sent.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz", allow_pickle=False) as file:
        assert set(file) == {"header", *ARRAYS, "terminated", "truncated", "final_observations"}
        assert not file["terminated"].any()
        assert np.flatnonzero(file["truncated"]).tolist() == [499]
        assert file["final_observations"].shape == (1, 4)
        assert file["observations"].shape == (500, 4)
        assert np.flatnonzero(file["episode_starts"]).tolist() == [0]
        assert json.loads(file["header"].item())["format_version"] == 4
        # Pushing right speeds the cart up, so row t + 1 shows action t.
        assert np.array_equal(np.diff(file["observations"][:, 1]) > 0, file["actions"][:-1] == 1)


def test_a_cut_trajectory_offers_an_unverified_guess(sent, refused):
    with pytest.raises(mcg.UndeliveredError, match="incomplete") as caught:
        mcg.receive(first_steps(sent, 50))
    assert caught.value.guess.message.startswith("Meet me")
    assert not caught.value.guess.verified
    assert first_steps(sent, 50).truncated is None  # How those steps ended is not known.
    first_steps(sent, 50).save("run.npz")
    assert "unverified best guess: 'Meet me" in refused("receive", "run.npz", "-o", "out")
    assert not Path("out").exists()


def with_item(array, index, value):
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("actions", lambda a: with_item(a, 7, 2), "step 7: the action 2 is impossible"),
        ("actions", lambda a: with_item(a, 499, -1), "step 499: the action -1 is impossible"),
        ("actions", lambda a: a + 0.5, "step 0: the agent's actions are single integers"),
        ("actions", lambda a: a.astype(str), "actions has the wrong type"),
        ("actions", lambda a: a[:0], "no steps"),
        ("actions", lambda a: a[:-1], "there are 499 steps"),
        ("actions", lambda a: a.astype(object), "pickled objects"),
        ("observations", lambda a: with_item(a, (9, 1), np.nan), "step 9: observations holds NaN"),
        ("observations", lambda a: a[:, :3], "step 0: the agent expects observations"),
        ("rewards", lambda a: with_item(a, 3, np.nan), "step 3: rewards holds NaN"),
        ("rewards", lambda a: None, "'rewards' is missing"),
        ("header", lambda h: None, "no header"),
        ("header", lambda h: h[:-9], "not valid JSON"),
        ("header", lambda h: "[]", "not a JSON object"),
        ("header", lambda h: h.replace('version": 4', 'version": 5'), "format 5 is newer"),
        ("header", lambda h: h.replace('version": 4', 'version": 3'), "prior has no 'top_p'"),
        ("header", lambda h: h.replace('"seed": 0', '"seed": "0"'), "invalid 'seed'"),
        ("header", lambda h: h.replace('"arimec"', '"os.system"'), "unknown coupler"),
        ("header", lambda h: h.replace('"english"', '"someone/model"'), "only if you name it"),
        ("header", lambda h: h.replace('"name": "CodeCart"', '"name": "a.zip"'), "you name it"),
    ],
)
def test_each_fault_is_named(sent, refused, name, change, cause):
    arrays = contents(sent)
    arrays[name] = change(arrays[name])
    np.savez("run.npz", **{key: value for key, value in arrays.items() if value is not None})
    assert cause in refused("receive", "run.npz")


def test_the_headers_game_is_never_looked_up(sent):
    header = {**sent.header, "game": "no_such_module:Game-v0"}
    assert mcg.receive(dataclasses.replace(sent, header=header)).message == MESSAGE


def test_sizes_are_checked_before_anything_is_unpacked(sent, refused, monkeypatch):
    lie = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        lie, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile("lie.npz", "w") as archive:
        archive.writestr("actions.npy", lie.getvalue())
    assert "does not have the size that it declares" in refused("receive", "lie.npz")
    sent.save("run.npz")
    for module in ("_recorder", "_trajectory"):
        monkeypatch.setattr(f"mcg.meme.{module}.MAX_UNPACKED_BYTES", 10_000)
    assert "more than the limit of 10,000 bytes" in refused("receive", "run.npz")
    assert "would pass the limit" in refused("send", "CodeCart", "Hello", "-o", "run.npz")


def test_a_different_agent_prior_or_tokenizer_is_named(sent, edited_model, toy):
    def swap_two_tokens(tokenizer):
        vocabulary = tokenizer["model"]["vocab"]
        vocabulary["x"], vocabulary["y"] = vocabulary["y"], vocabulary["x"]

    for options, cause in [
        ({"agent": "CodeGrid"}, "the agent differs"),
        ({"prior": "bytes"}, "the prior differs"),
        ({"prior": toy}, "the prior differs"),
        ({"prior": LanguageModel(top_k=40)}, "the prior's top_k differs"),
        ({"prior": edited_model("tokenizer.json", swap_two_tokens)}, "the tokenizer differs"),
    ]:
        with pytest.raises(McgError, match=cause):
            mcg.receive(sent, **options)


def test_a_function_is_known_by_what_it_does_and_not_by_its_name():
    def even(_):
        return [0.5, 0.5]

    trajectory = mcg.load("CartPole-v1", agent=lambda _: [0.5, 0.5]).send(MESSAGE, seed=0)
    assert mcg.receive(trajectory, agent=even).message == MESSAGE
    with pytest.raises(McgError, match="the agent differs"):
        mcg.receive(trajectory, agent=lambda _: [0.4, 0.6])


@given(data=st.data())
def test_damaged_bytes_never_give_another_message(trajectories, tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    trajectories["arimec"].save(path)
    content = bytearray(path.read_bytes())
    place = data.draw(st.integers(-len(content), len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content[: data.draw(st.sampled_from([None, None, place]))])
    with contextlib.suppress(McgError):
        assert mcg.receive(mcg.Trajectory.load(path)).message == MESSAGE


@given(st.sampled_from(["arimec", "fimec", "interval"]), st.integers(0, 70))
def test_a_flipped_action_within_the_message_is_caught(trajectories, coupler, step):
    actions = trajectories[coupler].actions.copy()
    actions[step] ^= 1
    with contextlib.suppress(McgError):  # Some steps carry nothing, so the message may survive.
        altered = dataclasses.replace(trajectories[coupler], actions=actions)
        assert mcg.receive(altered).message == MESSAGE


JSON_VALUES = st.none() | st.integers() | st.floats() | st.text(max_size=300) | st.lists(st.none())


@given(st.data(), JSON_VALUES)
def test_any_header_value_gives_the_message_or_a_clear_error(trajectories, data, value):
    header = json.loads(json.dumps(trajectories["interval"].header))
    table = data.draw(st.sampled_from([header, header["agent"], header["prior"]]))
    table[data.draw(st.sampled_from(sorted(table)))] = value
    with contextlib.suppress(McgError):
        altered = dataclasses.replace(trajectories["interval"], header=header)
        assert mcg.receive(altered).message == MESSAGE
