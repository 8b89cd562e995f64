"""Other libraries' models, and what each release sent through them."""

import gymnasium as gym
import pytest
from stored import GOLDEN

import mcg

AGENTS = GOLDEN / "agents"
MESSAGE, TEXT = b"Meet me at noon.", "Meet me at noon, Zoë: 7 o'clock."


@pytest.mark.parametrize(
    ("algorithm", "temperature"),
    [("SoftQ", None), ("DiscreteSAC", None), ("PPO", None), ("DQN", 0.5), ("SAC", None)],
)
def test_trajectory_of_9367675(algorithm, temperature):
    path, agent = AGENTS / f"9367675/{algorithm}.npz", AGENTS / f"9367675/{algorithm}.zip"
    assert mcg.receive(path, agent=agent, temperature=temperature).message == TEXT


@pytest.mark.parametrize("algorithm", ["SoftQ", "DiscreteSAC"])
def test_saved_model_trains_on(algorithm):
    model = getattr(mcg.train, algorithm).load(
        AGENTS / f"9367675/{algorithm}.zip", gym.make("CartPole-v1")
    )
    assert model.learn(8, reset_num_timesteps=False).num_timesteps == 208


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("run", {"agent": "run"}),
        ("imported", {}),
        # The release guessed the statistics or the wrappers of these three, and guessed wrongly.
        ("dqn", {"agent": "shared-folder/dqn.zip", "temperature": 1.0}),
        ("elapsed", {"agent": "elapsed.zip"}),
        ("rescaled", {"agent": "rescaled.zip"}),
    ],
)
def test_trajectory_of_d7c73fd(name, options, monkeypatch):
    monkeypatch.chdir(AGENTS / "d7c73fd")
    assert mcg.receive(f"{name}.npz", **options).message == MESSAGE


@pytest.mark.parametrize(
    ("agent", "temperature"),
    [
        ("live.zip", None),  # Its wrappers and options were read from a live model.
        ("maskable.zip", None),
        ("recurrent.zip", None),
        ("rescaled.zip", None),
        ("scaled-action.onnx", 0.3),
        ("values.onnx", 1.0),
        # The release guessed how to read these four, or misread them.
        ("unnamed-state.onnx", None),  # An input was paired with the output of its size.
        ("mask-as-state.onnx", 1.0),  # The input `action_mask` was fed with the logits.
        ("sigmoid.onnx", None),  # What entered the last Sigmoid was taken as the logits.
        ("integers.onnx", None),  # Div kept its remainder, and OneHot ignored a negative index.
    ],
)
def test_trajectory_of_bbf54e1(agent, temperature):
    path = AGENTS / "bbf54e1" / agent
    guess = mcg.receive(path.with_suffix(".npz"), agent=path, temperature=temperature)
    assert guess.message == MESSAGE


def test_a_model_whose_pickle_names_a_module_that_has_moved():
    path = AGENTS / "d2c8178" / "masked-space.zip"
    assert mcg.receive(path.with_suffix(".npz"), agent=path).message == MESSAGE
