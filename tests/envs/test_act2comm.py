"""The wheel and catch, against their definitions and the published best reward."""

import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import mcg


def best_mean_reward(table, steps=300):
    values = np.zeros(len(table))
    for _ in range(2 * steps):
        values = [max(sum(p * (r + values[s]) for p, s, r, _ in a) for a in row) for row in table]
    return np.mean(values) / (2 * steps)


def test_catch_has_the_published_best_reward():
    assert best_mean_reward(gym.make("mcg/Catch-v0").unwrapped.P) == pytest.approx(5 / 3, abs=0.01)


def test_the_wheel_turns_either_way_or_slips():
    env, counts = gym.make("mcg/Wheel-v0", max_episode_steps=-1), np.zeros((2, 3))
    region, _ = env.reset(seed=0)
    for action in [0, 1] * 2000:
        following, reward, *_ = env.step(action)
        assert reward == [5, -5, 0][following]
        counts[action, (following - region) % 3] += 1
        region = following
    assert counts / 2000 == pytest.approx(np.array([[0.2, 0.8, 0], [0.2, 0, 0.8]]), abs=0.03)


@pytest.mark.parametrize(
    ("game", "goal", "capacity"), [("Wheel", 1.5, 0.559), ("Catch", 1.6, 0.769)]
)
def test_the_bundled_agents_are_read_from_states_near_capacity(game, goal, capacity):
    message, delivered = np.random.default_rng(0).bytes(1000), []
    loaded = mcg.load(f"Code{game}")
    sent = loaded.send(message, seed=0, on_step=lambda step: delivered.append(step.delivered))
    assert sent.actions is None
    assert mcg.receive(sent).message == message
    assert sent.rewards.mean() == pytest.approx(goal, abs=0.08)
    assert 8000 / delivered.index(True) > 0.95 * capacity


@pytest.mark.slow
def test_rainy_taxi_is_read_under_other_instructions(cli, tmp_path):
    (tmp_path / "rainy.toml").write_text('environment = "Taxi-v4"\n[options]\nis_rainy = true')
    assert cli("train", "rainy.toml", "--states-only", "--min-return", 0, "-o", "taxi")[0] == 0
    assert cli("send", "rainy.toml", "Meet me at noon.", "--agent", "taxi", "-o", "run.npz")[0] == 0
    command = [sys.executable, "-m", "mcg", "receive", "run.npz"]
    others = os.environ | {"NUMBA_CPU_NAME": "generic"}
    assert subprocess.check_output(command, env=others) == b"Meet me at noon."
