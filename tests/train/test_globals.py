import pickle
import random

import numpy as np
import pytest
import torch
import transformers
from stable_baselines3 import PPO

from mcg import McgError, load_agent
from mcg.train import train, train_prior


def shared_state():
    return (
        random.getstate(),
        pickle.dumps(np.random.get_state()),
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        transformers.logging.is_progress_bar_enabled(),
    )


@pytest.fixture
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


@pytest.mark.filterwarnings("ignore:The agent missed")
@pytest.mark.usefixtures("two_threads")
def test_loading_and_training_leave_the_process_as_it_was(tmp_path):
    PPO("MlpPolicy", "CartPole-v1").save(tmp_path / "model.zip")
    (tmp_path / "text.txt").write_text("One line of text.\n" * 20)
    transformers.logging.enable_progress_bar()
    before = shared_state()

    load_agent(tmp_path / "model.zip").probabilities(np.zeros(4))
    assert shared_state() == before
    train("CartPole-v1", tmp_path / "agent", steps=32, hidden=[4], progress=False)
    assert shared_state() == before
    with pytest.raises(McgError, match="no checkpoint"):
        train("CartPole-v1", tmp_path / "other", start_from="missing")
    assert shared_state() == before
    small = {"steps": 1, "layers": 1, "width": 32, "vocabulary": 257, "progress": False}
    train_prior([tmp_path / "text.txt"], tmp_path / "prior", **small)
    assert shared_state() == before
