import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from scipy import stats
from small_games import QUICK, Coin, Table

import mcg
from mcg import McgError
from mcg.eval import tradeoff


def coin_table():
    return Table([[(0, 0.0, True), (0, 1.0, True)]])


def test_the_command_draws_the_exact_curve_and_resumes(cli, refused, tmp_path):
    command = ["tradeoff", "CodeGrid", "--min-return", "0.9", "--seeds", 2, "-o", "runs"]
    status, output, _ = cli(*command, "--json", "--plot", "figure.svg")
    [row] = json.loads(output)
    assert (status, row["met"]) == (0, 2)
    assert row["bits_a_step"] == pytest.approx(row["exact_bits_a_step"], rel=0.03)
    interval = stats.ttest_1samp([run["return"] for run in row["runs"]], 0).confidence_interval()
    assert row["return_ci"] == pytest.approx(list(interval))
    assert "exact" in (tmp_path / "figure.svg").read_text()
    assert np.ptp(Image.open("runs/tradeoff.png")) > 0

    kept = mcg.load_agent("runs/return-0.9/seed-1").fingerprint
    shutil.rmtree("runs/return-0.9/seed-1")
    _, output, errors = cli(*command)
    assert errors.startswith("1 of 1: ")
    assert f"{row['bits_a_step']:.3f}" in output.decode()
    assert mcg.load_agent("runs/return-0.9/seed-1").fingerprint == kept
    assert "was trained with gamma = 1.0, not 0.5" in refused(*command, "--set", "gamma=0.5")


def test_exact_bits_are_those_worked_out_by_hand(tmp_path):
    with pytest.warns(UserWarning, match="1 of 1 agents missed the goal 2"):
        rows = tradeoff(coin_table, tmp_path, min_return=[2, 0.8], seeds=1)
    assert rows[0]["exact_bits_a_step"] == pytest.approx(stats.entropy([8, 2], base=2), rel=2e-3)
    assert (rows[1]["exact_bits_a_step"], rows[1]["return_ci"]) == (None, [None, None])


def test_adding_a_goal_keeps_the_earlier_rows(tmp_path):
    [first] = tradeoff(coin_table, tmp_path, min_return=[0.8], seeds=1)
    rows = tradeoff(coin_table, tmp_path, min_return=[0.9], seeds=1)
    assert [rows[0], rows[1]["min_return"]] == [first, 0.9]
    assert json.loads((tmp_path / "tradeoff.json").read_text())["rows"] == rows
    with pytest.raises(McgError, match="game has changed since"):
        tradeoff(lambda: Table([[(0, 0.0, True), (0, 2.0, True)]]), tmp_path, min_return=[1])


def test_what_is_delivered_under_noise_is_near_the_binary_symmetric_channels_capacity(tmp_path):
    """Action 1 earns 1. It is executed 70% of the time, and one action in ten is flipped."""

    def game():
        return gym.wrappers.TimeLimit(Table([[(0, 0.0, False), (0, 1.0, False)]]), 500)

    [row] = tradeoff(game, tmp_path, min_return=[350], seeds=1, noise=0.2, plot=tmp_path / "a.svg")
    bits = stats.entropy([7, 3], base=2) - stats.entropy([9, 1], base=2)
    assert row["exact_bits_a_step"] == pytest.approx(bits, rel=1e-5)
    assert 0.99 * bits < row["bits_a_step"] <= bits  # An agent's logits are rounded.
    assert 0.85 * bits < row["delivered_bits_a_step"] < 1.1 * bits
    assert "exact capacity" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_return": []}, "at least one goal"),
        ({"temperature": 1.0}, "not both"),
        ({"resume": True}, "one run"),
        ({"overwrite": True}, "one run"),
        ({"plot": "figure.doc"}, "cannot draw"),
    ],
)
def test_bad_input_is_refused_before_training(options, cause, tmp_path):
    with pytest.raises(McgError, match=cause):
        tradeoff(Coin, tmp_path / "runs", **{"min_return": [0.8]} | options)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_the_agents_do_not_depend_on_where_they_are_trained(tmp_path):
    import distributed

    def agents(name, **where):
        options = QUICK | {"min_return": [0.8], "seeds": 2, "steps": 2000}
        [row] = tradeoff(lambda: Coin(), tmp_path / name, **options, **where)
        return [mcg.load_agent(run["agent"]).fingerprint for run in row["runs"]]

    here = agents("here")
    assert len(set(here)) == 2
    assert agents("local", jobs=2) == here
    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    local |= {"host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        assert agents("far", scheduler=cluster.scheduler_address) == here


@pytest.mark.slow
def test_the_learned_tradeoff_on_the_grid_is_near_the_exact_one(tmp_path):
    def hidden():
        env, grid = gym.Env(), gym.make("mcg/Grid-v0")
        env.observation_space, env.action_space = grid.observation_space, grid.action_space
        env.reset, env.step = grid.reset, grid.step
        return env

    goals = {"min_return": [0.5, 0.75, 0.95], "seeds": 1}
    exact = tradeoff("CodeGrid", tmp_path / "exact", **goals)
    for row, optimum in zip(tradeoff(hidden, tmp_path / "learnt", **goals), exact, strict=True):
        assert row["exact_bits_a_step"] is None
        assert row["return_ci"] == [None, None]
        assert row["runs"][0]["return_ci"][1] >= row["min_return"]
        assert row["bits_a_step"] == pytest.approx(optimum["exact_bits_a_step"], rel=0.05)
