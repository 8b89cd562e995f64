"""The sender and the receiver in a user's own loop."""

import gymnasium as gym
import numpy as np
import pytest

import mcg
from mcg import McgError

COUPLERS = ["arimec", "arimec-exact", "fimec", "interval", "midpoint", "fimec-shuffled"]
SENTENCE = "Meet me at noon."


@pytest.mark.parametrize("coupler", COUPLERS)
def test_your_own_loop_and_a_receiver_that_peeks(coupler):
    game, env = mcg.load("CodeCart", coupler=coupler), gym.make("CartPole-v1")
    sender, receiver = game.sender(SENTENCE), game.receiver()
    observation, _ = env.reset(seed=0)
    while not sender.done:
        guess = receiver.guess()
        assert not guess.verified
        assert 0.05 <= guess.probability <= 1 + 1e-9
        action = sender.act(observation)
        receiver.observe(observation, action)
        observation, *_ = env.step(action)
    assert receiver.guess() == mcg.Guess(SENTENCE, 1.0, True)


def test_noise_is_refused_where_it_cannot_work():
    with pytest.raises(McgError, match="interval coupler cannot update under noise"):
        mcg.load("CodeCart", coupler="interval", noise=0.05)
    sender = mcg.load("CodeCart", noise=0.05).sender(SENTENCE)
    sender.act(np.zeros(4))
    with pytest.raises(McgError, match="call observe"):
        sender.act(np.zeros(4))


def own_loop(env, sender, noise=False):
    rewards, starts, over = [], [], True
    while not sender.done:
        if over:
            observation, _ = env.reset(seed=len(starts))
        starts.append(over)
        earlier, action = observation, sender.act(observation)
        observation, reward, terminated, truncated, info = env.step(action)
        if noise:
            sender.observe(earlier, info["executed_action"])
        rewards.append(reward)
        over = terminated or truncated
    return rewards, starts


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_your_own_loop_can_be_saved(noise, tmp_path):
    sender = mcg.load("CodeCart", noise=noise).sender(SENTENCE, seed=5)
    with pytest.raises(McgError, match="not through yet"):
        sender.trajectory()
    env = mcg.envs.ActuatorNoise(gym.make("CartPole-v1", max_episode_steps=30), noise)
    rewards, starts = own_loop(env, sender, noise)
    sender.trajectory(rewards, starts).save(tmp_path / "run")
    assert mcg.receive(tmp_path / "run").message == SENTENCE
    assert mcg.Trajectory.load(tmp_path / "run").returns[:2] == [30, 30]
    assert np.isnan(sender.trajectory().returns).tolist() == [True]
    with pytest.raises(McgError, match="rewards has shape"):
        sender.trajectory(rewards[1:])


def test_your_own_loop_may_use_observations_that_cannot_be_saved():
    env = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda _: {1, 2}, None)
    sender = mcg.load(env, agent=lambda seen: [1 / len(seen & {1, 2})] * 2).sender("Hi")
    own_loop(env, sender)
    with pytest.raises(McgError, match="not kept, as a trajectory cannot store observation"):
        sender.trajectory()


@pytest.mark.filterwarnings("ignore:Evaluation environment")
@pytest.mark.parametrize("name", ["CodeCart", "CodeGrid", "nested"])
def test_evaluate_policy_drives_a_sender(name):
    from stable_baselines3.common.evaluation import evaluate_policy

    if name == "nested":
        env = gym.make("mcg/CodeCart-v0", prior="bytes")
        bundled = mcg.load_agent("CodeCart")

        def agent(seen):
            return bundled.probabilities(seen["state"])
    else:
        env, agent = mcg.envs.find_game(name).make_env(), name
    env.reset(seed=0)
    episodes = 15 if name == "CodeGrid" else 1
    sender = mcg.load(env, agent=agent).sender("Hi")
    _, lengths = evaluate_policy(sender, env, episodes, return_episode_rewards=True)
    trajectory = sender.trajectory(np.ones(sum(lengths)))
    assert trajectory.returns == list(lengths)
    assert mcg.receive(trajectory, agent=agent).message == "Hi"


def test_predict_takes_one_environment():
    sender = mcg.load("CodeCart").sender(SENTENCE)
    assert sender.predict(np.zeros(4))[0].shape == ()
    assert sender.predict(np.zeros((1, 4)))[0].shape == (1,)
    with pytest.raises(McgError, match="one environment at a time, not 2"):
        sender.predict(np.zeros((2, 4)))


@pytest.mark.parametrize("mistake", [(np.zeros(4), {}), np.zeros(3)])
@pytest.mark.parametrize("step", [0, 5])
def test_a_refused_observation_leaves_the_sender_whole(mistake, step):
    sender, env = mcg.load("CodeCart", prior="bytes").sender(b"hi"), gym.make("CartPole-v1")
    observation, _ = env.reset(seed=0)
    for index in range(150):
        if index == step:
            with pytest.raises(McgError, match="expects observations in Box"):
                sender.act(mistake)
        observation, *_ = env.step(sender.act(observation))
    assert mcg.receive(sender.trajectory()).message == b"hi"
