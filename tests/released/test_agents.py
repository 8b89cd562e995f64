"""Agents of format 2, and trajectories of the wider action spaces. They are never rewritten."""

import pytest
from stored import GOLDEN

import mcg

STORED = GOLDEN / "agents" / "format-2"
MESSAGE = b"Meet me at noon."
FOLDERS = [
    "clipped-gsde-stacked",
    "deterministic",
    "joint-activations",
    "several-normalised",
    "squashed-gsde",
]
FUNCTIONS = {
    "function-binary": lambda state: [0.5, 0.8 if state[0] > 0 else 0.3],
    "function-box": lambda state: (state[:2], [0.5, 2.0]),
}


@pytest.mark.parametrize("name", [*FOLDERS, *FUNCTIONS])
def test_trajectory(name):
    agent = FUNCTIONS.get(name, STORED / name)
    assert mcg.receive(STORED / f"{name}.npz", agent=agent).message == MESSAGE


def test_equal_cells():
    folder = GOLDEN / "agents" / "format-5" / "cells"
    assert mcg.receive(folder.with_suffix(".npz"), agent=folder).message == MESSAGE


def test_a_soft_ppo_model_that_a_callback_saved():
    agent = mcg.load_agent(GOLDEN / "agents" / "d2c8178" / "soft-ppo.zip")
    assert agent.probabilities([1, 0, 0]).tolist() == [[1 / 16] * 16]
