"""A sweep's measures of information against values by hand, and results fit for a paper."""

import copy
import csv
import json
import math
import subprocess
import sys
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import mcg
from mcg.cli._eval import _table
from mcg.eval import _trial, as_csv, estimate, sweep


class Coin(gym.Env):
    """One step. The next state is the action, unless it slips with this chance."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def __init__(self, slip=0.25):
        row = {a: [(1 - slip, a, 0, True), (slip, 1 - a, 0, True)] for a in (0, 1)}
        self.slip, self.P = slip, dict.fromkeys(range(3), row)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 2, {}

    def step(self, action):
        return int(action ^ (self.np_random.random() < self.slip)), 0.0, True, False, {}


def fair(_):
    return [0.5, 0.5]


def slipping(_, state):
    return [0.75, 0.25] if state == 0 else [0.25, 0.75]


COIN = {"agents": [fair], "prior": 2, "games": 40}


@pytest.mark.parametrize(
    "channel", [{"noise": [0.5]}, {"states_only": True}, {"dynamics": slipping}]
)
def test_a_binary_symmetric_channel(channel, tmp_path):
    """A quarter of the bits flip, so the posterior of the true message is 3/4 or 1/4."""
    [row] = sweep(Coin, **COIN, **channel, per_game=tmp_path / "games.csv")
    games = list(csv.DictReader((tmp_path / "games.csv").read_text().splitlines()))
    assert {game["error"] for game in games} == {"0", "1"}
    for game in games:
        posterior = 0.25 if game["error"] == "1" else 0.75
        assert float(game["delivered_bits"]) == pytest.approx(math.log2(posterior / 0.5))
    capacity = 1 + 0.25 * math.log2(0.25) + 0.75 * math.log2(0.75)
    assert (row["channel_bits"], row["overflow_rate"]) == (pytest.approx(capacity), 1)
    assert row["delivered_bits"] == pytest.approx(
        np.mean([float(game["delivered_bits"]) for game in games])
    )
    assert row["states_only"] == ("noise" not in channel)


def test_an_agents_own_channel_is_the_default():
    agent = copy.copy(mcg.load_agent(fair))
    agent.channel = {"noise": 0.1, "states_only": True}
    options = COIN | {"agents": [agent, fair], "games": 1}
    assert [(row["noise"], row["states_only"]) for row in sweep(Coin, **options)] == [
        (0.1, True),
        (0, False),
    ]
    first, _ = sweep(Coin, **options, noise=[0], states_only=False)
    assert (first["noise"], first["states_only"], first["delivered_bits"]) == (0, False, 1)


def test_rows_and_games_name_their_origin(cli):
    command = "eval CodeGrid --prior 4 --trials 3 --seed 7 --noise 0.1 --noise 0 --json"
    rows = json.loads(cli(*command.split(), "--per-game", "games.csv")[1])
    origin = {"game": "CodeGrid", "prior": 4, "seed": 7, "version": version("markov-coding-games")}
    assert [row | origin for row in rows] == rows
    games = list(csv.DictReader(Path("games.csv").read_text().splitlines()))
    assert [(game["noise"], game["trial"]) for game in games] == [
        (noise, trial) for noise in ("0.1", "0.0") for trial in "012"
    ]
    assert {key: games[0][key] for key in origin} == {key: str(origin[key]) for key in origin}


def test_a_name_is_no_formula():
    assert as_csv([{"agent": "=1+1", "x": -1.0, "y": None}]) == "agent,x,y\n'=1+1,-1.0,\n"


@pytest.mark.parametrize(
    ("errors", "games", "shown"),
    [
        (5, 20, "0.25 (0.09 to 0.49)"),
        (0, 100, "0.00 (0.00 to 0.04)"),
        (1, 3000, "0.00033 (0.00001 to 0.00186)"),
        (1998, 2000, "0.999 (0.996 to 1.000)"),
    ],
)
def test_the_table_has_the_digits_that_its_trials_support(errors, games, shown):
    row = estimate("error_rate", np.arange(games) < errors)
    assert _table([row]).splitlines()[1].strip() == shown


def test_the_bootstraps_memory_is_bounded():
    tracemalloc.start()
    try:
        estimate("x", np.arange(20_000))
        assert tracemalloc.get_traced_memory()[1] < 50e6  # 500 resamples at once took 160 MB.
    finally:
        tracemalloc.stop()


def test_an_endless_episode_is_stopped(monkeypatch):
    class Endless(Coin):
        def step(self, action):
            return 0, 0.0, False, False, {}

    monkeypatch.setattr(_trial, "_MAX_STEPS", 50)
    with pytest.raises(mcg.McgError, match="give the game a time limit"):
        sweep(Endless, **COIN)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("CodeGrid --tokens 100000000", "over the limit"),
        ("CodeGrid --prior 4 --trials 1000000000", "over the limit"),
        ("CodeGrid --prior 0", "1 to"),
        ("CodeGrid --prior 4 --tokens 2", "--tokens does not go"),
        ("CodeGrid --prior 4 --prior-top-k 2", "--prior-top-k does not go"),
        ("CodeGrid --measure objective", "needs --plot"),
        ("CodeGrid --receiver a.zip", "needs --sender"),
        ("CodeGrid --sender a.zip", "does not exist"),
        ("CodeGrid --sender learned", "number of messages"),
        ("CodeGrid --prior 2 --sender learned --states-only", "must see the actions"),
        ("CodeGrid --prior 2 --states-only --coupler interval", "states alone"),
        ("CodeCart --prior 2 --states-only", "--dynamics"),
        ("CodeCart --view states --states-only", "--view"),
        ("mcg/CodeGrid-v0 --agent CodeGrid", "`mcg eval CodeGrid --prior 32 --sender MODEL`"),
        ("mcg:mcg/CodeCart-v0", "`mcg eval CodeCart --sender MODEL`"),
    ],
)
def test_refusals(refused, words, cause):
    assert cause in refused("eval", *words.split())


def test_idle_options_are_refused_before_the_heavy_imports():
    code = (
        "import sys; from mcg.cli import main\n"
        "for flags in ['--json --csv', '--bytes 3', '--receiver r', '--prior 4 --tokens 2']:\n"
        "    assert main(['eval', 'CodeGrid', *flags.split()]) == 1\n"
        "assert not {'numba', 'scipy', 'matplotlib', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
