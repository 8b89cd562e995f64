"""Trajectories of each format, which every release must read."""

import numpy as np
import pytest
from stored import GOLDEN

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
