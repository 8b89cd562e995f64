"""The registered environments, as other RL code uses them."""

import copy
import functools
import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import mcg
from mcg.coupling import TIMEC
from mcg.envs import ActuatorNoise
from mcg.priors import Tabular

IDS = ["mcg/CodeCart-v0", "mcg/CodePong-v0", "mcg/CodeGrid-v0"]


def play(env, seed, act=None):
    observation, _ = env.reset(seed=seed)
    act = act or env.get_wrapper_attr("sender")().act
    message, total, over = observation["message"], 0.0, False
    while not over:
        observation, reward, terminated, truncated, info = env.step(act(observation["state"]))
        total, over = total + reward, terminated or truncated
    return message, total, info


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", IDS)
def test_gymnasium_and_stock_ppo_accept_the_environment(name):
    from stable_baselines3 import PPO

    check_env(gym.make(f"mcg:{name}"))
    env = gym.make(name, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().std() > 0
    model = PPO("MultiInputPolicy", gym.make(name), n_steps=64, n_epochs=1, seed=0)
    before = model.policy.action_net.weight.detach().clone()
    assert not model.learn(64).policy.action_net.weight.equal(before)


@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", IDS)
def test_spawned_workers_match_this_process(name, count):
    envs = gym.make_vec(f"mcg:{name}", count, "async", vector_kwargs={"context": "spawn"})
    try:
        envs.reset(seed=5)
        observations = envs.step([1] * count)[0]
    finally:
        envs.close()
    env = gym.make(name)
    for index in range(count):
        env.reset(seed=5 + index)
        for key, value in env.step(1)[0].items():
            assert np.array_equal(observations[key][index], value)


@pytest.mark.parametrize("coupler", ["arimec", "fimec", "interval"])
def test_memes_sender_earns_the_priority(coupler):
    message, total, info = play(gym.make("mcg/CodeCart-v0", priority=7.0, coupler=coupler), 0)
    assert (total, info["guess"].tolist()) == (507, message.tolist())


@pytest.mark.parametrize(
    "make",
    [
        lambda make: make(episode_steps=100),
        lambda make: make(max_episode_steps=100),
        lambda make: make(max_episode_steps=700, episode_steps=100),
        lambda make: gym.make(make(max_episode_steps=100).spec),
        lambda make: gym.wrappers.TimeLimit(make(max_episode_steps=200), 100),
    ],
)
def test_a_shorter_episode_still_ends_with_a_guess(make):
    env = make(functools.partial(gym.make, "mcg/CodeCart-v0", priority=0.5))
    assert [play(env, seed)[1] for seed in (0, 1)] == [100.5, 100.5]


def test_a_chosen_message():
    env = gym.make("mcg/CodeGrid-v0", prior=np.int64(8))
    for message in (3, [3], b"\x03"):
        assert env.reset(options={"message": message})[0]["message"].tolist() == [3]
    for message in ("3", 8, [1, 2]):
        with pytest.raises(mcg.McgError, match="must be integers in"):
            env.reset(options={"message": message})


def test_a_random_sender_does_not():
    rng = np.random.default_rng(0)
    env = gym.make("mcg/CodeCart-v0", priority=0.5)
    _, total, info = play(env, 0, lambda _: int(rng.integers(2)))
    assert total == int(total)
    assert not info["correct"]


def test_ones_own_game_receiver_and_distance():
    mcg.register(
        "Own-v0",
        "CartPole-v1",
        prior="bytes",
        message_length=2,
        receiver=lambda observations, actions: [len(observations), sum(actions)],
        distance=lambda message, guess: np.abs(message - guess).sum(),
        priority=2.0,
    )
    message, total, info = play(gym.make("Own-v0"), 0, lambda _: 1)
    steps = info["guess"][0]
    assert total == steps - 2 * np.abs(message - steps).sum()


def test_messages_leave_the_environments_own_draws_alone():
    coded, bare = gym.make("mcg/CodeCart-v0"), gym.make("CartPole-v1")
    for seed in (3, None, None):
        assert np.array_equal(coded.reset(seed=seed)[0]["state"], bare.reset(seed=seed)[0])


def test_noise_replaces_actions_at_its_rate():
    env = ActuatorNoise(gym.make("mcg/Grid-v0"), 0.2)
    env.reset(seed=0)
    changed = 0
    for _ in range(4000):
        changed += env.step(0)[4]["executed_action"] != 0
        env.reset()
    assert changed / 4000 == pytest.approx(0.2 * 3 / 4, abs=0.02)


class GridActions:
    """The agent's action sequences on CodeGrid, as a marginal."""

    def __init__(self):
        self.agent, self.env = mcg.load_agent("CodeGrid"), gym.make("mcg/Grid-v0").unwrapped

    def replay(self, actions):
        observation, reward, over = self.env.reset(seed=0)[0], 0.0, False
        for action in actions:
            observation, reward, terminated, truncated, _ = self.env.step(action)
            over = terminated or truncated
        return observation, reward, over

    def conditional(self, prefix):
        return self.agent.probabilities(self.replay(prefix)[0])

    def is_terminal(self, prefix):
        return self.replay(prefix)[2]


def test_memes_expected_return_on_codegrid_is_the_policys():
    from marginals import support

    actions, prior = GridActions(), [0.5, 0.3, 0.2]
    winning = {y: mass for y, mass in support(actions).items() if actions.replay(y)[1] == 1}
    coupling = TIMEC(Tabular(prior), actions)
    pairs = itertools.product(range(3), winning)
    expected_return = sum(math.exp(coupling.evaluate([x], y)) for x, y in pairs)
    assert len(winning) == 752
    assert expected_return == pytest.approx(sum(winning.values()), abs=1e-9)


def test_codepong_delivers_a_long_text_in_one_won_game():
    text = ("We shall meet at the old bridge when the sun goes down, and walk home. " * 15)[:1000]
    trajectory = mcg.load("CodePong").send(text, seed=0)
    assert (trajectory.header["agent"]["name"], trajectory.returns) == ("CodePong-2", [21])
    assert mcg.receive(trajectory).message == text


@pytest.mark.parametrize("guess", [3, [3], b"\x03"])
def test_a_guess_counts_in_any_form_that_a_message_takes(guess):
    env = gym.make("mcg/CodeGrid-v0", receiver=lambda states, actions: guess, episode_steps=1)
    for message in (3, 4):
        env.reset(seed=0, options={"message": message})
        assert env.step(0)[-1]["correct"] == (message == 3)


@pytest.mark.parametrize(
    "options",
    [
        {"message_length": 2},
        {"receiver": lambda *_: 0, "coupler": "interval"},
        {"receiver": lambda *_: 0, "temperature": 2.0},
    ],
)
def test_an_option_without_effect_is_refused(options):
    with pytest.raises(mcg.McgError, match=list(options)[-1]):
        gym.make("mcg/CodeGrid-v0", **options)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, mcg.envs.parallel_env])
@pytest.mark.parametrize("name", IDS)
def test_an_unknown_keyword_stays_a_type_error(name, make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make(name, frameskip=1)


class Reach(gym.Env):
    observation_space = gym.spaces.Dict(
        hand=gym.spaces.Box(0, 1, (2,)), goal=gym.spaces.Discrete(3)
    )
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return {"hand": np.zeros(2, np.float32), "goal": 1}, {}

    def step(self, action):
        return self.reset()[0], 0.0, True, False, {}


@pytest.mark.parametrize("make", [Reach, lambda: gym.make("Blackjack-v1")])
def test_stock_ppo_trains_on_a_base_game_with_nested_observations(make):
    from stable_baselines3 import PPO

    env = mcg.envs.MarkovCodingGame(make(), lambda _: [0.5, 0.5], prior=2)
    assert data_equivalence(env.state_of(env.reset(seed=1)[0]), make().reset(seed=1)[0])
    assert PPO("MultiInputPolicy", env, n_steps=8, batch_size=8, n_epochs=1).learn(8)._n_updates


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"noise": 0.2, "message_length": 1}) for name in IDS),
        ("mcg/Pong-v0", {"pixels": True, "sticky_actions": 0.5}),
    ],
)
def test_a_copy_goes_on_from_the_same_state(name, options, duplicate):
    def results(env):
        for step in range(40):
            yield (result := env.step(step % env.action_space.n))
            if result[2] or result[3]:
                yield env.reset()

    env = gym.make(name, max_episode_steps=25, **options)
    env.reset()
    list(results(env))
    twin = duplicate(env)
    assert twin.spec == env.spec
    assert data_equivalence(list(results(env)), list(results(twin)), exact=True)
