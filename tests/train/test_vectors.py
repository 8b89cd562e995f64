"""A function that makes a vector environment gives the same game as one that makes a copy."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import vector as wrappers
from small_games import Coin

import mcg
from mcg import McgError
from mcg.envs import game_or_function
from mcg.train import planned_game, train

pytestmark = pytest.mark.filterwarnings("ignore:The agent")


class Barred(Coin):
    action_space = gym.spaces.Discrete(3)

    def reset(self, **options):
        return super().reset(**options)[0], {"action_mask": np.int8([1, 1, 0])}

    def step(self, action):
        assert action != 2
        return super().step(action)


def carts(mode="vector_entry_point", **options):
    return gym.make_vec("CartPole-v1", 2, vectorization_mode=mode, **options)


def game_of(function, **settings):
    return planned_game(game_or_function(function), settings)[0]


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
@pytest.mark.parametrize(("options", "goal"), [({}, 475), ({"max_episode_steps": 50}, None)])
def test_the_agent_keeps_the_games_options_and_not_the_vectors(mode, options, goal):
    game = game_of(lambda: wrappers.RecordEpisodeStatistics(carts(mode, **options)))
    assert (game.kept.id, game.kept.options, game.threshold) == ("CartPole-v1", options, goal)


def test_an_agent_from_a_vector_sends_in_the_registered_game(tmp_path):
    stack = partial(gym.wrappers.FrameStackObservation, stack_size=2)
    train(lambda: carts("sync", wrappers=[stack]), tmp_path / "a", steps=64, temperature=1)
    agent = mcg.load_agent(tmp_path / "a")
    assert [wrapper.name for wrapper in agent.training_env.wrappers] == ["FrameStackObservation"]
    [row] = mcg.eval.sweep("CartPole-v1", agents=[agent], prior="bytes", tokens=[1], games=2)
    assert row["delivered_bits"] > 0


def test_the_copies_masks_are_obeyed(tmp_path):
    agent = train(lambda: SyncVectorEnv([Barred] * 2), tmp_path / "a", steps=64, progress=False)
    assert agent.training_env.is_masked


def test_masks_are_refused_where_there_are_no_separate_copies():
    def game():
        vector = carts()
        vector.action_masks = lambda: np.ones((2, 2))
        return vector

    with pytest.raises(McgError, match="action masks of a vector environment"):
        game_of(game)


def test_other_rewards_have_no_registered_goal():
    assert game_of(lambda: wrappers.ClipReward(carts(), 0, 0.5)).threshold is None


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: wrappers.NormalizeObservation(carts()), "statistics of NormalizeObservation"),
        (lambda: wrappers.NormalizeReward(carts()), "statistics of NormalizeReward"),
        (lambda: carts("sync", wrappers=[gym.wrappers.NormalizeObservation]), "statistics"),
        (lambda: wrappers.TransformObservation(carts(), np.negative), "TransformObservation"),
        (lambda: wrappers.ClipReward(carts("sync"), 0, 0.5), "vector wrapper ClipReward"),
    ],
)
def test_what_an_agent_could_not_keep_is_refused(function, cause):
    with pytest.raises(McgError, match=cause):
        game_of(function)


def test_one_vector_for_every_call_is_refused():
    vector = carts("sync")
    with pytest.raises(McgError, match="a new vector environment at each call"):
        game_of(lambda: vector)


def test_a_games_own_attribute_does_not_make_it_a_vector():
    class Arrow(Coin):
        vector = (0, 1)

    assert planned_game(game_or_function(Arrow), {"environments": 3})[1].environments == 3


def test_a_function_is_fingerprinted_with_the_code_that_it_calls(tmp_path):
    def shaped(reward):
        return reward

    def game():
        return gym.wrappers.TransformReward(Coin(), shaped)

    train(game, tmp_path / "a", steps=64, progress=False)
    train(game, tmp_path / "a", steps=64, progress=False, resume=True)
    shaped.__code__ = (lambda reward: min(reward, 5)).__code__  # Random play never earns that.
    with pytest.raises(McgError, match=r"the game has changed .* in its code"):
        train(game, tmp_path / "a", steps=64, progress=False, resume=True)
