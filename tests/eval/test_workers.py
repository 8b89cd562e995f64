"""Workers hold the caller's game, agent and prior, or say that they do not."""

import importlib
import shutil
import sys

import gymnasium as gym
import pytest

from mcg import McgError
from mcg._utils import workers
from mcg._utils.files import data_folder
from mcg.eval import sweep

SMALL = {"tokens": [2], "games": 1, "prior": "bytes"}


def register_cart(monkeypatch, steps):
    spec = gym.envs.registration.EnvSpec(
        "Short-v0", gym.spec("CartPole-v1").entry_point, max_episode_steps=steps
    )
    monkeypatch.setitem(gym.registry, "Short-v0", spec)


@pytest.mark.parametrize("games", [1, pytest.param(2, marks=pytest.mark.slow)])  # A worker each.
def test_local_workers_follow_the_working_directory_and_the_registry(games, tmp_path, monkeypatch):
    options = SMALL | {"games": games}
    for name, steps in [("CodeCart", 30), ("CodeCart-cool", 40)]:
        monkeypatch.chdir(
            shutil.copytree(data_folder("agents") / name, tmp_path / name / "a").parent
        )
        register_cart(monkeypatch, steps)
        one, two = (sweep("Short-v0", agents=["a"], jobs=jobs, **options) for jobs in (1, 2))
        assert one == two
        assert two[0]["mean_steps"] == steps


LAB = """
from gymnasium.envs.classic_control import CartPoleEnv

def policy(observation):
    return [0.5, 0.5]

class Cart(CartPoleEnv):
    def __init__(self):
        super().__init__()
        self.force_mag = 10
        self.x_threshold = 2.4
"""


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("lab_policy.py", "[0.5, 0.5]", "[0.25, 0.75]", "agent 1, policy differs"),
        ("lab_game.py", "= 10", "= 9", "game differs"),
        ("lab_game.py", "= 2.4", "= 2.25", "game's code in lab_game differs"),
        ("model/config.json", "1e-05", "0.1", "prior differs"),
        ("lab_policy.py", "def policy", "def renamed", "lacks code"),
    ],
)
def test_a_worker_with_other_files_is_refused(tmp_path, monkeypatch, file, old, new, cause):
    """The worker is this process, after the files have changed and been loaded again."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copytree(data_folder("priors") / "english", tmp_path / "model")
    for name in ("lab_policy", "lab_game"):
        (tmp_path / f"{name}.py").write_text(LAB)
        sys.modules.pop(name, None)
    monkeypatch.setitem(
        gym.registry, "Lab-v0", gym.envs.registration.EnvSpec("Lab-v0", "lab_game:Cart")
    )

    def elsewhere(pool, token, parcel, tasks):
        (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
        del sys.modules["lab_policy"], sys.modules["lab_game"]
        yield from (workers._do(token, parcel, task) for task in tasks)

    monkeypatch.setattr(workers.WorkerPool, "_in_processes", elsewhere)
    policy = importlib.import_module("lab_policy").policy
    with pytest.raises(McgError, match=cause):
        sweep("Lab-v0", agents=[policy], jobs=2, **SMALL | {"prior": tmp_path / "model"})
