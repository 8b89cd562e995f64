"""However a run stops, its work is kept, and only the same run builds on it."""

import os
import shlex
import subprocess
import sys
import threading

import gymnasium as gym
import pytest
from small_games import QUICK, Coin, lobby
from stopping import STOPS, stopped

import mcg
from mcg import McgError
from mcg.envs import GameSpec
from mcg.train import train

pytestmark = pytest.mark.filterwarnings("ignore:The agent")

TOY = """
import os, time
import gymnasium as gym, numpy as np

class Toy(gym.Env):
    observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(2)
    steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        if self.steps == 900 and os.path.exists("fail"):
            raise RuntimeError("the simulator is gone")
        if self.steps == 900 and os.path.exists("wait"):
            open(f"{os.getpid()}.ready", "w").close()
            time.sleep(100)
        return np.zeros(1, np.float32), 1.0 * action, True, False, {}

gym.register("Toy-v0", Toy)
"""
SMALL = ["--min-return", "0.6", "--steps", "4000", "--set", "environments=4", "--set", "n_steps=64"]


@pytest.fixture
def toy(tmp_path, monkeypatch):
    def write(source):
        sys.modules.pop("toy", None)
        gym.registry.pop("Toy-v0", None)
        (tmp_path / "toy.py").write_text(source)

    monkeypatch.chdir(tmp_path)
    write(TOY)
    yield write
    write("")


def test_an_error_in_the_game_leaves_a_checkpoint_for_the_same_game_only(toy, tmp_path):
    options = QUICK | {"steps": 4000, "environments": 4, "n_steps": 64}
    (tmp_path / "fail").touch()
    with pytest.raises(RuntimeError, match="simulator"):
        train("toy:Toy-v0", "a", **options)
    (tmp_path / "fail").unlink()
    with pytest.raises(McgError, match="holds an earlier run"):
        train("toy:Toy-v0", "a", **options)
    toy(TOY.replace("== 900", "== 9000"))
    with pytest.raises(McgError, match=r"game toy:Toy-v0 has changed .* in its code in toy"):
        train("toy:Toy-v0", "a", resume=True, **options)
    toy(TOY + "# A comment changes nothing.")
    seen = []

    def note(names, _):
        seen.append(names["self"].num_timesteps)
        return True

    train("toy:Toy-v0", "a", resume=True, callback=note, **options)
    assert seen[0] > 3000


def test_one_command_starts_and_confirms_a_run(tmp_path):
    game = GameSpec("lake", "FrozenLake-v1")
    agent = train(game, tmp_path / "a", resume=True, progress=False)
    written = (tmp_path / "a" / "agent.json").stat().st_mtime_ns
    assert train(game, tmp_path / "a", resume=True).fingerprint == agent.fingerprint
    with pytest.raises(McgError, match=r"noise = 0\.0, not 0\.1"):
        train(game, tmp_path / "a", resume=True, noise=0.1)
    with pytest.raises(McgError, match="is_slippery"):
        train(
            GameSpec("lake", "FrozenLake-v1", options={"is_slippery": False}),
            tmp_path / "a",
            resume=True,
        )
    assert (tmp_path / "a" / "agent.json").stat().st_mtime_ns == written


def test_a_second_run_into_one_folder_is_refused(tmp_path):
    refusals = []

    def intrude():
        for run in (train, mcg.eval.tradeoff):
            with pytest.raises(McgError, match="another run is writing") as refusal:
                run(lobby, tmp_path / "a", min_return=0.5)
            refusals.append(refusal)

    def meanwhile(*_):
        other = threading.Thread(target=intrude)
        other.start()
        other.join()
        return False

    train(Coin, tmp_path / "a", steps=64, callback=meanwhile, **QUICK)
    assert len(refusals) == 2


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="It sends signals.")
@pytest.mark.parametrize("cause", ["Ctrl-C", "SIGTERM"])
@pytest.mark.parametrize("jobs", [None, 1, 2])
def test_a_signal_leaves_checkpoints_and_no_process(jobs, cause, toy, tmp_path, cli):
    command = ["tradeoff", "--seeds", "2", "--jobs", str(jobs)] if jobs else ["train"]
    command += ["toy:Toy-v0", *SMALL, "-o", "out"]
    (tmp_path / "wait").touch()

    def is_ready():
        return len([*tmp_path.glob("*.ready")]) == (jobs or 1)

    status, errors = stopped(["-m", "mcg", *command], tmp_path, is_ready, STOPS[cause])
    assert status != 0
    assert "Traceback" not in errors
    assert "leaked" not in errors
    assert len([*tmp_path.rglob("*.checkpoint")]) == (jobs or 1)
    again = shlex.split(errors.partition("To carry on: mcg ")[2])
    assert again == [*command, "--resume"]

    (tmp_path / "wait").unlink()
    assert cli(*again)[0] == 0
    assert len([*tmp_path.rglob("agent.json")]) == (2 if jobs else 1)
    assert not [*tmp_path.rglob("*.checkpoint")]


@pytest.mark.parametrize("key", ["learning_rate", "clip_range"])
def test_another_schedule_is_refused(key, tmp_path):
    options = {"steps": 64, "progress": False, "resume": True}
    for _ in range(2):
        train(Coin, tmp_path / "a", **options, **{key: lambda left: 0.1 * left})
    with pytest.raises(McgError, match=r"schedule through 0\.1, 0\.09, .* through 0\.2, 0\.18, "):
        train(Coin, tmp_path / "a", **options, **{key: lambda left: 0.2 * left})


def test_a_checkpoint_in_the_way_is_refused_before_pytorch_loads(tmp_path):
    (tmp_path / "a.checkpoint").touch()
    words = ["-X", "importtime", "-m", "mcg", "train", "CartPole-v1", "-o", str(tmp_path / "a")]
    said = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False)
    assert "a.checkpoint holds an earlier run" in said.stderr
    assert " torch\n" not in said.stderr
