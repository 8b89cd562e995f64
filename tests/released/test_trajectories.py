"""Trajectories of each format, which every release must read."""

import numpy as np
import pytest
from stored import GOLDEN, KEY_FILE

import mcg

FORMAT_1, FORMAT_2 = (GOLDEN / "trajectories" / f"format-{n}" for n in (1, 2))
NAMES = sorted(path.name for path in FORMAT_1.glob("*.*.npz"))
MESSAGE = "Meet me at noon, Zoë: 7 o'clock."
COUPLERS = ["arimec", "arimec-exact", "fimec", "interval"]
MESSAGES = {
    "text": MESSAGE,
    "plain": bytes(range(240, 256)),
    "deflate": '{"x": [1, 2, 3]}' * 9,
    "bzip2": bytes(70_000),
    "xz": bytes(range(256)) * 8,
}
TRAJECTORIES = [(kind, "arimec") for kind in MESSAGES] + [("deflate", c) for c in COUPLERS[1:]]


@pytest.mark.parametrize("name", NAMES)
def test_format_1(name):
    agent = GOLDEN / "agents/format-1" if name.startswith("Pendulum") else None
    expected = bytes(range(240, 256)) if name.startswith("binary") else MESSAGE
    assert mcg.receive(FORMAT_1 / name, agent=agent).message == expected


def test_none_has_gone_missing():
    assert len(NAMES) == 19


def test_nested_observations():
    def policy(observation):
        return [0.3, 0.7] if observation["state"][0][2] > 0 else [0.6, 0.4]

    assert mcg.receive(FORMAT_1 / "nested.npz", agent=policy).message == MESSAGE


@pytest.mark.parametrize(("kind", "coupler"), TRAJECTORIES)
def test_format_2(kind, coupler):
    assert mcg.receive(FORMAT_2 / f"{kind}.{coupler}.npz").message == MESSAGES[kind]


def nested_policy(observation):
    odd = observation[7] == ((), "go\0") and np.isinf(observation["#far"])
    return [0.3, 0.7] if odd else [0.5, 0.5]


def test_awkward_observations():
    assert mcg.receive(FORMAT_2 / "nested.npz", agent=nested_policy).message == MESSAGES["text"]


FORMAT_4 = GOLDEN / "trajectories" / "format-4"
SENT_WITH = {
    "text": {},
    "bytes": {"prior": "bytes"},
    "noise": {"noise": 0.1},
    "arimec-exact": {"coupler": "arimec-exact"},
    "midpoint": {"coupler": "midpoint"},
    "unwhitened": {"whiten": False},
    "table": {"states_only": True},
    "table-noise": {"states_only": True, "noise": 0.1},
    "table-fimec": {"states_only": True, "coupler": "fimec"},
}


@pytest.mark.parametrize("name", SENT_WITH)
def test_format_4_is_read_and_a_seeded_send_repeats_it(name):
    golden = mcg.Trajectory.load(FORMAT_4 / f"{name}.npz")
    assert mcg.receive(golden).message == MESSAGE
    sent = mcg.load(golden.header["game"], **SENT_WITH[name]).send(MESSAGE, seed=0)
    assert np.allclose(sent.observations, golden.observations, atol=1e-3)


@pytest.mark.parametrize("name", ["keyed", "keyed-compressed", "keyed-fimec"])
def test_format_4_with_a_key(name):
    assert mcg.receive(FORMAT_4 / f"{name}.npz", key=KEY_FILE).message == MESSAGE


def test_format_4_with_a_general_compressor():
    assert mcg.receive(FORMAT_4 / "compressed.npz").message == bytes(range(256)) * 8


def test_format_4_with_dynamics():
    def dynamics(state, following):
        return [
            0.8 * (following == (state + turn) % 3) + 0.2 * (following == state) for turn in (1, -1)
        ]

    guess = mcg.receive(FORMAT_4 / "dynamics.npz", agent=lambda _: [0.3, 0.7], dynamics=dynamics)
    assert guess.message == MESSAGE


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
def test_without_whitening_a_send_has_the_actions_of_format_2(coupler):
    name = "text" if coupler == "arimec" else "deflate"
    golden = mcg.Trajectory.load(FORMAT_2 / f"{name}.{coupler}.npz")
    game = mcg.load(golden.header["game"], coupler=coupler, whiten=coupler == "interval")
    sent = game.send(MESSAGES[name], seed=golden.header["seed"])
    assert np.array_equal(sent.actions, golden.actions)
