"""A game's fingerprint changes with what decides its play, and with nothing else."""

import runpy
import signal
import sys
from argparse import Namespace
from collections import deque
from dataclasses import dataclass
from fractions import Fraction
from types import MappingProxyType, SimpleNamespace

import gymnasium as gym
import pytest

from mcg import McgError
from mcg.envs import GameSpec, game_or_function
from mcg.train import changed_part, check_unchanged, code_fingerprint, game_fingerprint

FILES = {
    "lab_rules.py": "PRIZE = 1.0\n",
    "lab_maze.py": '''
import gymnasium as gym
import lab_rules

LAST = 200

class Maze(gym.Env):
    """A corridor."""
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, size=1):
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return 0, {}

    def step(self, action):
        """Go on."""
        self.steps += 1  # Random play never gets to the end.
        over = self.steps == LAST
        return 0, lab_rules.PRIZE * over, over, False, {}

GAMES = 100
''',
}


@pytest.fixture
def fingerprint(tmp_path, monkeypatch):
    """Write the files with one replacement, and load them anew, as a module or as a script."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec = gym.envs.registration.EnvSpec("Maze-v0", "lab_maze:Maze")
    monkeypatch.setitem(gym.registry, "Maze-v0", spec)

    def make(old="", new="", is_script=False, **options):
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
            monkeypatch.delitem(sys.modules, name.removesuffix(".py"), raising=False)
        if is_script:
            maze = runpy.run_path(str(tmp_path / "lab_maze.py"))["Maze"]
            return game_fingerprint(game_or_function(maze))
        return game_fingerprint(GameSpec("Maze", "Maze-v0", options=options))

    return make


@pytest.mark.parametrize(
    ("old", "new", "in_a_module", "in_a_script"),
    [
        ("PRIZE = 1.0", "PRIZE = 2.0", "code in lab_rules", "code in lab_rules"),
        ("LAST = 200", "LAST = 300", "code in lab_maze", "code"),
        ("PRIZE * over", "PRIZE * -over", "code in lab_maze", "code"),
        ("GAMES = 100", "GAMES = 200", "code in lab_maze", None),
        ("# Random play", "  # Play", None, None),
        ("A corridor.", "A maze.", None, None),
        ("Go on.", "Walk.", None, None),
    ],
)
def test_an_edit_is_named(fingerprint, old, new, in_a_module, in_a_script):
    for is_script, part in [(False, in_a_module), (True, in_a_script)]:
        before = fingerprint(is_script=is_script)
        assert changed_part(before, fingerprint(old, new, is_script)) == part


def test_an_option_is_named(fingerprint):
    with pytest.raises(McgError, match="the game Maze has changed since noon, in its option size"):
        check_unchanged(fingerprint(size=2), fingerprint(), "game Maze", "noon", "start afresh")
    check_unchanged({}, fingerprint(), "game Maze", "noon", "start afresh")


def test_a_librarys_game_is_known_by_its_play(monkeypatch):
    from gymnasium.envs.classic_control import CartPoleEnv

    game, step = GameSpec("Cart", "CartPole-v1"), CartPoleEnv.step
    before = game_fingerprint(game)
    assert not [part for part in before if part.startswith("code in")]
    monkeypatch.setattr(CartPoleEnv, "step", lambda env, action: step(env, 1 - action))
    assert changed_part(before, game_fingerprint(game)) == "play"


def test_a_function_counts_with_its_weights():
    import torch

    def policy_of(seed):
        torch.manual_seed(seed)
        network = torch.nn.Linear(2, 2)
        return lambda observation: network(observation)

    first, again, other = (code_fingerprint(policy_of(seed)) for seed in (0, 0, 1))
    assert first == again != other


@dataclass(slots=True)
class Slotted:
    value: int


def repeating(index):
    first, second = [1], [2]
    return [first, second, (first, second)[index - 1]]


@pytest.mark.parametrize(
    "holding",
    [
        lambda value: Namespace(a=value),
        lambda value: SimpleNamespace(a=value),
        lambda value: MappingProxyType({"a": value}),
        lambda value: deque([value]),
        signal.Signals,
        Fraction,
        range,
        Slotted,
        repeating,
    ],
)
def test_plain_data_counts_whatever_holds_it(holding):
    def sender_of(value):
        data = holding(value)
        return lambda _: data

    first, again, other = (code_fingerprint(sender_of(value)) for value in (1, 1, 2))
    assert first == again != other
