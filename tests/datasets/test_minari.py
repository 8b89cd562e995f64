import os
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium import spaces

import mcg
from mcg import McgError
from mcg.datasets import from_minari, to_minari


def even(_):
    return [0.5, 0.5]


def test_a_dataset_has_true_endings_and_still_decodes():
    trajectory = mcg.load("CodeGrid").send("Hi", seed=3)
    to_minari(trajectory, "mcg/grid/hi-v0")
    dataset = minari.load_dataset("mcg/grid/hi-v0")
    assert "mcg/grid/hi-v0" in minari.list_local_datasets()
    assert dataset.total_episodes == len(trajectory.returns) > 1
    assert dataset.recover_environment().spec.id == "mcg/Grid-v0"
    for episode in dataset:
        assert episode.observations[-1] % 16 == 15  # The goal's cell.
        assert episode.terminations.nonzero()[0].tolist() == [len(episode.actions) - 1]
        assert not episode.truncations.any()
    back = from_minari("mcg/grid/hi-v0")
    assert (back.returns, mcg.receive(back).message) == (trajectory.returns, "Hi")
    with pytest.raises(McgError, match="already exists"):
        to_minari(trajectory, "mcg/grid/hi-v0")


@pytest.mark.filterwarnings("error::UserWarning:mcg", "ignore:env_spec is not serializable")
@pytest.mark.parametrize("names_wrappers", [True, False])
def test_a_stacking_agents_episodes_end_as_they_did(names_wrappers):
    agent = mcg.load_agent(even, wrappers=["TimeFeatureWrapper", "VecFrameStack(n_stack=2)"])
    trajectory = mcg.load("CartPole-v1", agent=agent, prior="bytes").send("Hi", seed=0)
    if not names_wrappers:  # As an earlier release wrote it.
        del trajectory.header["agent"]["environment"]
    dataset = to_minari(trajectory, "stacked-v0", "CartPole-v1")
    for episode in dataset:
        assert episode.terminations[-1]
        assert abs(episode.observations[-1][7]) > 0.209  # The pole's angle at which it has fallen.
    assert mcg.receive(from_minari("stacked-v0"), agent=even).message == "Hi"


def decorated_cart(key):
    def decorate(state):
        pixels = np.random.default_rng(state.view(np.uint32)).integers(
            0, 256, (32, 32, 3), np.uint8
        )
        return {"pixels": pixels, key: (state, "left" if state[0] < 0 else "right")}

    cart = gym.make("CartPole-v1")
    both = spaces.Tuple([cart.observation_space, spaces.Text(5)])
    space = spaces.Dict([("pixels", spaces.Box(0, 255, (32, 32, 3), np.uint8)), (key, both)])
    return gym.wrappers.TransformObservation(cart, decorate, space)


@pytest.mark.filterwarnings("ignore:env_spec is not serializable")
def test_images_text_and_nesting_come_back_whole():
    env = decorated_cart("cart")
    trajectory = mcg.load(env, agent=even).send("Hi", seed=0)
    to_minari(trajectory, "played-v0", env)
    assert np.array_equal(from_minari("played-v0").observations, trajectory.observations)
    assert mcg.receive(from_minari("played-v0"), agent=even).message == "Hi"


@pytest.mark.parametrize("game", [None, "CodeGrid", "CartPole-v1"])
def test_what_is_unknown_is_refused(game):
    sender = mcg.load("CartPole-v1", agent=even).sender("Hi")
    while not sender.done:
        sender.act(np.zeros(4, np.float32))
    unrewarded = sender.trajectory()
    with pytest.raises(McgError, match="pass rewards="):
        to_minari(unrewarded, "own-v0", game)
    with pytest.raises(McgError, match=r"how its episodes ended.*game="):
        to_minari(sender.trajectory(rewards=np.ones(len(unrewarded))), "own-v0", game)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_minari_cannot_hold_leaves_nothing_behind():
    trajectory = mcg.load(decorated_cart(7), agent=even).send("Hi", seed=0)
    with pytest.raises(McgError, match="Minari cannot hold"):
        to_minari(trajectory, "odd-v0", decorated_cart(7))
    assert list(Path(os.environ["MINARI_DATASETS_PATH"]).iterdir()) == []


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_datasets_are_named():
    minari.create_dataset_from_buffers("theirs-v0", [], env="CartPole-v1")
    for name, cause in [("theirs-v0", "no header"), ("absent-v0", "no local"), ("../x", "is like")]:
        with pytest.raises(McgError, match=cause):
            from_minari(name)
