"""What was sent through ONNX files, under each way of reading them. These are never rewritten.

Release bbf54e1 wrote `misread-onnx`, and misread each of its files:

- `mask` had its action mask fed with its own logits, and `imported` is a folder made from that.
- `flags` had `done` fed with a critic's value. Another output of that size could not be computed.
- `sigmoid` was played as a softmax, although it was stated to be probabilities.
- `integers` kept the fractions of integer results, and took no negative index in `OneHot`.
"""

import pytest
from gymnasium.spaces import Discrete
from stored import GOLDEN
from tiny_models import Anything

import mcg

MISREAD = GOLDEN / "agents" / "misread-onnx"
FORMAT_4 = GOLDEN / "agents" / "format-4"
MESSAGE = b"Meet me at noon."


@pytest.mark.filterwarnings("ignore:.*takes action masks")
@pytest.mark.parametrize("name", ["mask", "flags", "sigmoid", "integers"])
def test_what_a_release_sent_through_a_misread_file_still_decodes(name):
    path, trajectory = MISREAD / f"{name}.onnx", mcg.Trajectory.load(MISREAD / f"{name}.npz")
    kind = "probabilities" if name == "sigmoid" else None
    loaded = mcg.load_agent(path, temperature=1, onnx_output=kind)
    today = mcg.load(Anything(Discrete(3)), agent=loaded, prior="bytes").agent
    assert today.fingerprint != trajectory.header["agent"]["fingerprint"]
    assert mcg.receive(trajectory, agent=path, temperature=1).message == MESSAGE
    for agent in (loaded, today):
        assert mcg.receive(trajectory, agent=agent).message == MESSAGE


def test_a_folder_that_was_imported_from_a_misread_file_still_decodes():
    assert mcg.receive(MISREAD / "imported.npz", agent=MISREAD / "imported").message == MESSAGE


def test_no_older_reading_lets_another_file_or_temperature_pass():
    for agent, temperature in [("sigmoid.onnx", None), ("mask.onnx", None), ("flags.onnx", 2)]:
        with pytest.raises(mcg.McgError, match=r"agent|never computes"):
            mcg.receive(MISREAD / "flags.npz", agent=MISREAD / agent, temperature=temperature)


@pytest.mark.parametrize("name", ["mask.onnx", "masked", "gaussian.onnx", "new-operators.onnx"])
def test_what_was_sent_with_roles_decodes(name):
    agent = mcg.load_agent(FORMAT_4 / name, temperature=1 if name == "mask.onnx" else None)
    assert mcg.receive(FORMAT_4 / f"{name}.npz", agent=agent).message == MESSAGE
