"""The learned baseline in `eval/`, played in the real game."""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

SCRIPT = Path(__file__).parents[2] / "eval" / "papers" / "learned_sender.py"
learner = SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def learn(messages, priority, seed=0, **grid):
    table = gym.make("mcg:mcg/Grid-v0", **grid).unwrapped.P
    settings = learner.Settings(learning_rate=1, temperature=0.01, exploration=0, first_value=1)
    return learner.learn(table, messages, priority, 1000 * messages, settings, seed)


def wins_and_right_guesses(policy, **grid):
    messages, wins, right = policy.shape[1], 0, 0
    receiver = functools.partial(learner.guess, policy)
    env = gym.make("mcg:mcg/CodeGrid-v0", prior=messages, priority=0, receiver=receiver, **grid)
    for message in range(messages):
        seen, over = env.reset(options={"message": message})[0], False
        while not over:
            seen, reward, over, _, info = env.step(policy[seen["state"], message])
        wins, right = wins + reward, right + info["correct"]
    return wins, right


def test_it_learns_a_winning_path_for_each_message():
    assert wins_and_right_guesses(learn(16, 1.0)) == (16, 16)


def test_the_priority_decides_when_winning_paths_run_out():
    grid = {"size": 2, "max_steps": 2}  # Two paths win.
    assert wins_and_right_guesses(learn(4, 0.1, **grid), **grid) == (4, 2)
    assert wins_and_right_guesses(learn(4, 10.0, **grid), **grid) == (2, 4)


def test_a_seed_repeats_it():
    assert np.array_equal(learn(4, 1.0), learn(4, 1.0))
    assert not np.array_equal(learn(4, 1.0), learn(4, 1.0, seed=1))
