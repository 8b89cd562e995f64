"""Agents of format 3, ONNX files, and what was sent through them. They are never rewritten.

An ONNX policy's fingerprint is that of its graph, so these also fix how each operator is computed.
"""

import os
import subprocess
import sys

import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__
from stored import GOLDEN

import mcg

STORED = GOLDEN / "agents" / "format-3"
AGENTS = ["every-operator.onnx", "gru.onnx", "gru", "lstm", "masked", "wrapped"]


def counting(observation, steps):
    steps = (steps or 0) + 1
    return [steps / 12, (12 - steps) / 24, (12 - steps) / 24], steps


def test_trajectories():
    agents = {name: STORED / name for name in AGENTS} | {"function-recurrent": counting}
    for name, agent in agents.items():
        assert mcg.receive(STORED / f"{name}.npz", agent=agent).message == b"Meet me at noon.", name


@pytest.mark.slow
def test_they_decode_under_other_instructions():
    code = f"import runpy, sys; sys.path = {sys.path!r}; "
    code += f"runpy.run_path({__file__!r})['test_trajectories']()"
    others = {"NUMBA_CPU_NAME": "generic", "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | others, check=True)


def test_an_agent_keeps_its_wrappers_and_options():
    game = mcg.load("Pendulum-v1", agent=STORED / "wrapped", prior="bytes")
    with game._setup.open() as env:
        assert (env.unwrapped.g, game.agent.wrap(env).observation_space.shape) == (1.62, (6,))
