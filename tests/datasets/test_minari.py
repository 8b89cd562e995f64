import os
from dataclasses import replace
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


def without_endings(trajectory):
    """As a release before format 4 recorded it."""
    return replace(trajectory, terminated=None, truncated=None, final_observations=None)


def assert_same_endings(back, trajectory):
    for name in ("terminated", "truncated", "final_observations"):
        assert getattr(trajectory, name) is not None
        assert np.array_equal(getattr(back, name), getattr(trajectory, name)), name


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
    assert_same_endings(back, trajectory)
    with pytest.raises(McgError, match="already exists"):
        to_minari(trajectory, "mcg/grid/hi-v0")


@pytest.mark.filterwarnings("error::UserWarning:mcg", "ignore:env_spec is not serializable")
@pytest.mark.parametrize("names_wrappers", [True, False])
def test_a_stacking_agents_episodes_end_as_they_did(names_wrappers):
    agent = mcg.load_agent(even, wrappers=["TimeFeatureWrapper", "VecFrameStack(n_stack=2)"])
    trajectory = mcg.load("CartPole-v1", agent=agent, prior="bytes").send("Hi", seed=0)
    if not names_wrappers:  # As an earlier release wrote it.
        del trajectory.header["agent"]["environment"]
        trajectory = without_endings(trajectory)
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
@pytest.mark.parametrize("is_recorded", [True, False])
def test_images_text_and_nesting_come_back_whole(is_recorded):
    env = decorated_cart("cart")
    trajectory = mcg.load(env, agent=even).send("Hi", seed=0)
    if is_recorded:
        to_minari(trajectory, "played-v0")
    else:
        to_minari(without_endings(trajectory), "played-v0", env)
    assert_same_endings(from_minari("played-v0"), trajectory)
    assert np.array_equal(from_minari("played-v0").observations, trajectory.observations)
    assert mcg.receive(from_minari("played-v0"), agent=even).message == "Hi"


class Words(gym.Env):
    """Its episodes end in turn by termination, truncation and both, on their longest word."""

    observation_space, action_space = spaces.Text(9, charset="abZ"), spaces.Discrete(2)
    episodes = 0

    def reset(self, *, seed=None, options=None):
        self.steps, self.episodes = 0, self.episodes + 1
        return "a", {}

    def step(self, action):
        self.steps += 1
        if self.steps < 5:
            return "ab", 0.0, False, False, {}
        return "Z" * 9, 1.0, self.episodes % 3 != 2, self.episodes % 3 != 1, {}


def own_loop():
    """Play until the message is through, and then stop in the middle of an episode."""
    env, steps = Words(), []
    sender, observation = mcg.load(Words(), agent=even).sender("Hello", seed=0), env.reset()[0]
    while not sender.done or env.steps != 2:
        after, reward, *ends, _ = env.step(action := sender.act(observation))
        sender.observe(observation, action, next_observation=after)
        steps.append((reward, *ends))
        observation = env.reset()[0] if any(ends) else after
    rewards, terminated, truncated = zip(*steps, strict=True)
    return sender.trajectory(rewards, terminated=terminated, truncated=truncated)


def test_each_kind_of_recorded_ending_is_stored_and_comes_back():
    trajectory = own_loop()
    dataset = to_minari(trajectory, "words-v0")
    *whole, cut = [(it.terminations[-1], it.truncations[-1], it.observations[-1]) for it in dataset]
    assert whole[:3] == [(True, False, "Z" * 9), (False, True, "Z" * 9), (True, True, "Z" * 9)]
    assert cut == (False, True, "ab")
    assert "Z" * 9 in dataset.observation_space
    assert_same_endings(from_minari("words-v0"), trajectory)
    to_minari(replace(trajectory, truncated=None), "unknown-v0")
    assert from_minari("unknown-v0").truncated is None


@pytest.mark.filterwarnings("ignore::UserWarning:gymnasium")
def test_a_named_game_gives_its_spaces_or_is_refused():
    trajectory, game = own_loop(), Words()
    game.reset = lambda **_: ("b", {})  # It plays differently.
    assert to_minari(trajectory, "words-v0", game).action_space == spaces.Discrete(2)
    with pytest.raises(McgError, match="spaces do not hold"):
        to_minari(trajectory, "cart-v0", "CartPole-v1")


def test_an_ending_within_an_episode_is_refused():
    trajectory = own_loop()
    trajectory.terminated[1] = True
    with pytest.raises(McgError, match="step 1 ends an episode"):
        to_minari(trajectory, "words-v0")


def test_a_trajectory_of_states_is_refused():
    options = {"agent": lambda _: [0.25] * 4, "states_only": True}
    trajectory = mcg.load("FrozenLake-v1", **options).send(b"", seed=0)
    with pytest.raises(McgError, match="only states"):
        to_minari(trajectory, "states-v0")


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


class Still(gym.Env):
    """An episode of five steps ends on the observation that the next begins with."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 2, {}

    def step(self, action):
        self.steps += 1
        return 2, 1.0, self.steps == 5, False, {}


def still_loop(observes=True):
    env, steps = Still(), []
    sender, observation = mcg.load(Still(), agent=even).sender("Hi"), env.reset()[0]
    while not sender.done or env.steps:
        after, *outcome, _ = env.step(action := sender.act(observation))
        if observes:
            sender.observe(observation, action, next_observation=after)
        steps.append(outcome)
        observation = env.reset()[0] if outcome[1] else after
    return sender, *zip(*steps, strict=True)


@pytest.mark.parametrize("observes", [False, True])
def test_endings_part_episodes_where_no_jump_does(observes):
    sender, rewards, terminated, truncated = still_loop(observes)
    trajectory = sender.trajectory(rewards, terminated=terminated, truncated=truncated)
    episodes = len(rewards) // 5
    assert trajectory.returns == [5] * episodes
    assert (trajectory.final_observations is not None) == observes
    if observes:
        dataset = to_minari(trajectory, "still-v0")
        assert [it.observations.tolist() for it in dataset] == [[2] * 6] * episodes


@pytest.mark.parametrize("name", ["terminated", "truncated"])
def test_endings_of_another_length_are_refused(name):
    sender, rewards, flags, _ = still_loop()
    with pytest.raises(McgError, match=f"{name} has shape"):
        sender.trajectory(rewards, **{name: flags[1:]})
