"""Finished games are used again only when asked, and never for another game or agent."""

import os
import sys
import threading
import time
from pathlib import Path

import gymnasium as gym
import pytest

from mcg import McgError
from mcg._utils.files import cache_folder, sole_writer
from mcg.eval import sweep
from mcg.eval._trial import TrialRunner
from mcg.train import train

FILES = {
    "corridor.py": """
import gymnasium as gym

class Corridor(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1  # A fingerprint's random play never gets to the end.
        return 0, 1.0 * (self.steps == 120), self.steps == 120, False, {}
""",
    "game.toml": 'environment = "Corridor-v0"\n[options]\nmax_episode_steps = 500\n',
    "own.py": "def policy(_):\n    return [0.5, 0.5]\n\ndef send(_):\n    return 0\n",
}
CALL = {"agents": ["own.py:policy"], "senders": ["own.py:send"], "prior": 2, "games": 2}
GRID = {"prior": 4, "games": 3}


@pytest.fixture
def played(monkeypatch):
    games, play = [], TrialRunner.play
    monkeypatch.setattr(TrialRunner, "play", lambda *given: games.append(given) or play(*given))
    return games


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec = gym.envs.registration.EnvSpec("Corridor-v0", "corridor:Corridor")
    monkeypatch.setitem(gym.registry, spec.id, spec)

    def write(old="", new=""):
        for name, text in FILES.items():
            Path(name).write_text(text.replace(old, new))
        sys.modules.pop("corridor", None)

    write()
    return write


@pytest.mark.parametrize("asked", [{"resume": True}, {"journal": "journal"}])
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1.0 *", "100.0 *", "game game has changed .* code in corridor"),
        ("= 500", "= 400", "game game has changed .* option max_episode_steps"),
        ("[0.5, 0.5]", "[0.25, 0.75]", "agent own.py:policy has changed"),
        ("return 0\n", "return 1\n", "sender own.py:send has changed"),
    ],
)
def test_a_change_is_refused_by_name(edit, played, asked, old, new, cause):
    rows = sweep("game.toml", **CALL, **asked)
    edit(old, new)
    with pytest.raises(McgError, match=cause):
        sweep("game.toml", **CALL, **asked)
    edit()
    assert sweep("game.toml", **CALL, **asked) == rows
    assert len(played) == 4


@pytest.mark.slow
def test_a_change_to_an_agents_own_wrapper_is_refused(edit, monkeypatch):
    Path("own_wrapper.py").write_text(
        "import gymnasium\nclass Own(gymnasium.Wrapper):\n    x = 1\n"
    )
    monkeypatch.delitem(sys.modules, "own_wrapper", raising=False)
    options = {"algo": "soft-ppo", "temperature": 1.0, "steps": 64, "progress": False}
    train("CartPole-v1", "mine", wrapper=["own_wrapper:Own"], **options)
    sweep("CartPole-v1", agents=["mine"], journal="journal", **GRID)
    Path("own_wrapper.py").write_text(Path("own_wrapper.py").read_text().replace("1", "2"))
    with pytest.raises(McgError, match=r"agent mine has changed .* code in own_wrapper"):
        sweep("CartPole-v1", agents=["mine"], journal="journal", **GRID)


def test_nothing_is_resumed_unless_asked(edit, played):
    sweep("game.toml", **CALL)
    sweep("game.toml", **CALL)
    assert len(played) == 8
    edit("1.0 *", "100.0 *")
    assert sweep("game.toml", **CALL)[0]["mean_return"] == 100


def test_a_game_that_never_finished_may_be_mended(edit):
    edit("self.steps += 1", "self.steps += 1 + 0 // (110 - self.steps)")
    with pytest.raises(ZeroDivisionError):
        sweep("game.toml", **CALL, journal="journal")
    edit()
    assert sweep("game.toml", **CALL, journal="journal")[0]["mean_return"] == 1


def test_a_journal_refuses_another_game_under_one_id(tmp_path, monkeypatch):
    def play(steps):
        entry = gym.spec("CartPole-v1").entry_point
        spec = gym.envs.registration.EnvSpec("Short-v0", entry, max_episode_steps=steps)
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return sweep("Short-v0", agents=["CodeCart"], journal=tmp_path / "journal", **GRID)

    assert play(30)[0]["mean_steps"] == 30
    with pytest.raises(McgError, match="game Short-v0 has changed"):
        play(40)


def test_functions_that_differ_are_other_senders(played):
    for action in (1, 2, 1):
        sweep("CodeGrid", senders=[lambda _, action=action: action], resume=True, **GRID)
    assert len(played) == 2 * 6


def test_a_model_at_another_temperature_is_another_agent(tmp_path):
    from stable_baselines3 import PPO

    PPO("MlpPolicy", "CartPole-v1", seed=0).save(tmp_path / "model.zip")
    options = GRID | {"agents": [tmp_path / "model.zip"], "journal": tmp_path / "journal"}
    cold, hot = (sweep("CartPole-v1", temperature=it, **options)[0] for it in (1e-4, 1))
    assert cold["channel_bits"] < hot["channel_bits"]


def test_a_journal_has_one_writer(tmp_path):
    errors = []

    def second():
        with pytest.raises(McgError, match="another run is writing") as error:
            sweep("CodeGrid", journal=tmp_path / "journal", **GRID)
        errors.append(error)

    with sole_writer(tmp_path / "journal"):
        thread = threading.Thread(target=second)
        thread.start()
        thread.join()
    assert errors
    assert not (tmp_path / "journal").exists()


def test_a_full_cache_costs_only_the_resuming(tmp_path, monkeypatch):
    expected, real = sweep("CodeGrid", **GRID), Path.open

    def full(path, mode="r", *rest, **more):
        if mode == "ab" and path.exists():
            raise OSError(28, "No space left on device")
        return real(path, mode, *rest, **more)

    monkeypatch.setattr(Path, "open", full)
    with pytest.warns(UserWarning, match="cannot be resumed") as warned:
        assert sweep("CodeGrid", **GRID) == expected
    assert len(warned) == 1
    with pytest.raises(McgError, match="No space left"):
        sweep("CodeGrid", journal=tmp_path / "journal", **GRID)


def test_the_cache_forgets_old_journals():
    old, recent = (cache_folder() / f"sweep-{name}.jsonl" for name in ("old", "recent"))
    for path, days in [(old, 31), (recent, 29)]:
        path.touch()
        os.utime(path, (time.time() - days * 24 * 3600,) * 2)
    sweep("CodeGrid", **GRID)
    assert (old.exists(), recent.exists()) == (False, True)


def test_a_stopped_command_says_how_to_resume(cli, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(TrialRunner, "play", stop)
    status, _, errors = cli("eval", "CodeGrid", "--prior", 4, "--per-game", "my games.csv")
    assert status == 130
    assert "mcg eval CodeGrid --prior 4 --per-game " in errors
    assert errors.replace('"', "'").strip().endswith("'my games.csv' --resume")
