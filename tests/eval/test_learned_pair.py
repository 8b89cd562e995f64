"""The learned baseline, played in the real game."""

import gymnasium as gym
import numpy as np
import pytest

from mcg import McgError
from mcg.envs import GameSpec
from mcg.eval import LearnedPair, learned_pair, sweep


def learn(messages, priority, seed=0, **grid):
    game = GameSpec("Grid", "mcg/Grid-v0", options=grid)
    return learned_pair(game, messages, priority=priority, episodes=1000 * messages, seed=seed)


def wins_and_right_guesses(pair, **grid):
    messages, wins, right = pair.policy.shape[1], 0, 0
    receiver = pair.receiver
    env = gym.make("mcg:mcg/CodeGrid-v0", prior=messages, priority=0, receiver=receiver, **grid)
    for message in range(messages):
        seen, over = env.reset(options={"message": message})[0], False
        while not over:
            seen, reward, over, _, info = env.step(pair(seen))
        wins, right = wins + reward, right + info["correct"]
    return wins, right


def test_it_learns_a_winning_path_for_each_message():
    assert wins_and_right_guesses(learn(16, 1.0)) == (16, 16)


def test_the_priority_decides_when_winning_paths_run_out():
    grid = {"size": 2, "max_steps": 2}  # Two paths win.
    assert wins_and_right_guesses(learn(4, 0.1, **grid), **grid) == (4, 2)
    assert wins_and_right_guesses(learn(4, 10.0, **grid), **grid) == (2, 4)


def test_a_seed_repeats_it():
    assert np.array_equal(learn(4, 1.0).policy, learn(4, 1.0).policy)
    assert not np.array_equal(learn(4, 1.0).policy, learn(4, 1.0, seed=1).policy)


def test_its_posterior_by_hand():
    pair = LearnedPair(np.array([[0, 0, 1]]), actions=2)
    assert pair.posterior([0], [0]).tolist() == [0.5, 0.5, 0]
    assert pair.posterior([0], [0], noise=0.2) == pytest.approx([9 / 19, 9 / 19, 1 / 19])


def test_a_sweep_trains_it_by_name():
    meme, learned = sweep("CodeGrid", prior=8, senders=["learned"], games=20)
    assert (meme["sender"], learned["sender"], learned["receiver"]) == ("meme", *["learned"] * 2)
    assert (learned["error_rate"], learned["mean_return"]) == (0, 1)
    assert learned["delivered_bits"] == pytest.approx(3)


def test_it_learns_a_game_with_cycles_and_several_starts():
    [row] = sweep("Taxi-v4", prior=2, senders=["learned"])
    assert row["mean_return"] > 0  # Random play has -770.


def test_it_does_not_dawdle_where_a_step_costs_nothing():
    lake = GameSpec("Lake", "FrozenLake-v1", options={"is_slippery": False})
    [row] = sweep(lake, prior=2, senders=["learned"], games=10)
    assert row["mean_return"] > 0
    assert row["mean_steps"] < 10  # The shortest way to the goal has 6, and the limit is 100.


@pytest.mark.parametrize(("game", "cause"), [("CodeCart", "table"), ("FrozenLake-v1", "outcome")])
def test_other_games_are_refused(game, cause):
    with pytest.raises(McgError, match=cause):
        learned_pair(game, 2)
