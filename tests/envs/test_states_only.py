"""Coding games whose receiver sees states, and no actions."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import mcg
from mcg.envs import parallel_env

LEFT, UP = 0, 3


def speeding(observation, next_observation):
    return [next_observation[1] < observation[1], next_observation[1] > observation[1]]


def last_info(env, seed=0):
    observation, info = env.reset(seed=seed)
    sender = env.get_wrapper_attr("sender")()
    while "correct" not in info:
        state = observation["state"]
        observation, *_, info = env.step(sender.act(state))
        sender.observe(state, next_observation=observation["state"])
    return info


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_cartpole_is_read_from_its_states(noise):
    options = {"dynamics": speeding, "noise": noise, "message_length": 2, "episode_steps": 60}
    assert last_info(gym.make("mcg/CodeCart-v0", **options))["correct"]
    env = parallel_env("CodeCart", **options)
    observations, _ = env.reset(seed=0)
    while env.agents:
        assert set(observations["receiver"]) == {"state", "phase"}
        assert observations["receiver"] in env.observation_space("receiver")
        observations, *_, infos = env.step({it: env.meme_action(it) for it in env.agents})
    assert infos["receiver"]["correct"]


@pytest.mark.parametrize("states_only", [False, True])
def test_two_moves_into_a_wall_differ_only_to_a_receiver_of_actions(states_only):
    env, beliefs = gym.make("mcg/CodeGrid-v0", states_only=states_only), []
    for move in (LEFT, UP):
        env.reset(seed=0)
        env.step(move)
        belief = env.get_wrapper_attr("belief")()
        beliefs.append([belief.log_probability([message]) for message in range(32)])
    assert (beliefs[0] == beliefs[1]) == states_only


def test_the_belief_from_states_is_the_posterior():
    """Slippery ice, where the first state tells a little of which of two messages was sent."""
    env = mcg.envs.MarkovCodingGame(
        gym.make("FrozenLake-v1"), lambda _: [0.25] * 4, prior=2, states_only=True
    )
    messages, beliefs = [], []
    for seed in range(1500):
        observation, _ = env.reset(seed=seed)
        if env.step(env.sender().act(0))[0]["state"] == 0:
            messages.append(observation["message"][0])
            beliefs.append(np.exp(env.belief().log_probability([1])))
    assert np.ptp(beliefs) == 0
    assert np.mean(messages) == pytest.approx(beliefs[0], abs=0.05)


def test_a_users_receiver_gets_every_state_and_no_action():
    seen = []
    options = {"states_only": True, "episode_steps": 2, "prior": 2}
    env = gym.make("mcg/CodeCart-v0", receiver=lambda *given: seen.extend(given) or 0, **options)
    env.reset(seed=0)
    last = [env.step(0) for _ in range(2)][-1][0]["state"]
    assert (len(seen[0]), seen[0][-1].tolist(), seen[1]) == (3, last.tolist(), None)
    assert "action" not in parallel_env("CodeCart", **options).reset()[0]["receiver"]


def test_the_agents_own_channel_is_the_default():
    agent = copy.copy(mcg.load_agent("CodeGrid"))
    agent.channel = {"states_only": True, "noise": 0.2}
    for given, expected in [({}, True), ({"states_only": False, "noise": 0.0}, False)]:
        options = {"agent": agent, **given}
        single, envs = (
            gym.make("mcg/CodeGrid-v0", **options),
            gym.make_vec("mcg/CodeGrid-v0", 1, **options),
        )
        single.reset(), envs.reset()
        assert ("executed_action" in single.step(0)[4]) == expected
        assert ("executed_action" in envs.step([0])[4]) == expected
        assert (
            "action" not in parallel_env("CodeGrid", **options).reset()[0]["receiver"]
        ) == expected


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"states_only": True}, "needs the game's dynamics"),
        ({"states_only": False, "dynamics": speeding}, "no effect"),
        ({"dynamics": speeding, "receiver": print}, "need an agent"),
        ({"dynamics": speeding, "coupler": "interval"}, "interval"),
    ],
)
def test_what_cannot_work_is_refused(make, options, cause):
    with pytest.raises(mcg.McgError, match=cause):
        make("mcg/CodeCart-v0", prior=2, **options)


def test_wrong_dynamics_stop_the_game_whoever_sends():
    env = gym.make(
        "mcg/CodeCart-v0", prior=2, episode_steps=1, dynamics=lambda a, b: speeding(b, a)
    )
    env.reset(seed=0)
    with pytest.raises(mcg.McgError, match="step 0: the dynamics disagree"):
        env.step(0)
