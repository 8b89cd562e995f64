"""Gymnasium specs and game files that releases stored."""

import pickle

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from stored import GOLDEN

import mcg

SPECS = GOLDEN / "specs"


def stored_spec(name):
    return EnvSpec.from_json((SPECS / f"{name}.spec.json").read_text("utf-8"))


@pytest.mark.parametrize("name", ["CodeCart", "CodeGrid", "CodePong", "Pong", "wrapped"])
def test_specs_of_9367675(name):
    spec = stored_spec(f"9367675/{name}")
    env = gym.make(spec)
    assert env.reset(seed=0)[0] in env.observation_space
    assert env.step(0)[0] in env.observation_space
    assert isinstance(env.observation_space, gym.spaces.Dict) == (name != "Pong")


def test_spec_of_d7c73fd():
    env = gym.make(stored_spec("d7c73fd/CodePong"))
    assert env.reset(seed=0)[0] in env.observation_space


def test_specs_of_bbf54e1():
    env, envs = (
        gym.make(stored_spec("bbf54e1/CodeCart")),
        gym.make_vec(stored_spec("bbf54e1/vector")),
    )
    assert envs.num_envs == 2
    assert (env.reset(seed=0)[0]["message"] == envs.reset(seed=0)[0]["message"][0]).all()


def test_game_file():
    spec = mcg.envs.find_game(SPECS / "bbf54e1" / "game.toml")
    assert (spec.agent, spec.receiver_agent) == ("CodePong-2", "CodePong")
    assert spec.options == {"sticky_actions": 0.25}


def assumed_agent(env):
    return env.get_wrapper_attr("_rules").agent.name


def test_the_receiver_assumes_the_agent_that_was_stored():
    assert assumed_agent(gym.make(stored_spec("d7c73fd/CodePong"))) == "CodePong"
    game = SPECS / "bbf54e1" / "game.toml"
    assert assumed_agent(gym.make("mcg/CodePong-v0", game=game, prior=2)) == "CodePong"
    assert assumed_agent(gym.make("mcg/CodePong-v0", prior=2)) == "CodePong-2"


def test_specs_of_d2c8178():
    """One has an option that had no effect, and the other is a pickle."""
    assert assumed_agent(gym.make(stored_spec("d2c8178/CodePong"))) == "CodePong"
    envs = gym.make_vec(pickle.loads((SPECS / "d2c8178/vector.spec.pickle").read_bytes()))
    assert envs.reset(seed=0)[0]["message"].shape == (3, 1)


def test_spec_of_1f1b658():
    channel = gym.make(stored_spec("1f1b658/CodeGrid")).get_wrapper_attr("_rules").channel
    assert (channel.states_only, channel.noise) == (True, 0.1)
