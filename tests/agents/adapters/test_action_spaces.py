"""Models and functions of every action space, as channels."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from scipy import stats
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from tiny_models import KINDS, PICTURE, STATE, TORQUES, Anything, of_kind, temperature_for, tiny

import mcg
from mcg import McgError, load_agent
from mcg.train import play


def round_trip(env, agent, receivers=None, **options):
    game = mcg.load(env, agent=agent, prior="bytes", coupler="interval", **options)
    trajectory = game.send(b"Hi", seed=0)
    assert mcg.receive(trajectory, agent=receivers or agent, **options).message == b"Hi"
    return trajectory


def draw(agent, observation, count):
    rng, rows = np.random.default_rng(0), np.atleast_2d(agent.probabilities(observation))
    symbols = np.transpose([rng.choice(len(row), count, p=row) for row in rows]).tolist()
    return np.array([agent.to_action(observation, each, rng) for each in symbols])


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_acts_as_the_stock_one_and_carries_a_message(kind):
    model, env = of_kind(kind)
    temperature, (observation, _) = temperature_for(model), env.reset(seed=0)
    start = getattr(env.action_space, "start", 0)  # Stable-Baselines3 itself counts from zero.
    if temperature:
        ours = draw(load_agent(model, temperature=1e-7), observation, 1)[0]
        np.testing.assert_allclose(ours, model.predict(observation)[0] + start, atol=1e-4)
    else:
        is_dict, count = isinstance(observation, dict), 400
        batch = (
            {key: np.array([it] * count) for key, it in observation.items()} if is_dict else None
        )
        if model.use_sde:
            getattr(model, "actor", model.policy).reset_noise(count)
        stock = model.predict(batch or np.array([observation] * count))[0] + start
        ours = draw(load_agent(model), observation, count)
        pair = (actions.reshape(count, -1).round(2) for actions in (ours, stock))
        assert stats.ks_2samp(*pair, method="asymp").pvalue.min() > 0.005
    round_trip(env, model, temperature=temperature and 1.0)


def test_a_deterministic_model_gets_the_deviation_that_is_asked_for():
    model, env = of_kind("td3")
    actions = draw(load_agent(model, temperature=0.01), env.reset(seed=0)[0], 400)
    np.testing.assert_allclose(actions.std(axis=0), [0.02, 0.05], rtol=0.1)


def stacked_then_normalised(env):
    return VecNormalize(VecFrameStack(env, 3))


def normalised_then_stacked(env):
    return VecFrameStack(VecNormalize(env), 3)


def stacked_in_front(env):
    return VecFrameStack(VecNormalize(env), 2, channels_order="first")


@pytest.mark.parametrize(
    "wrap", [stacked_then_normalised, normalised_then_stacked, stacked_in_front]
)
@pytest.mark.parametrize("space", [STATE, PICTURE, Dict(a=STATE, b=Box(0, 1, (2, 2)))], ids=str)
def test_the_agent_sees_what_the_training_wrappers_showed(wrap, space):
    def make():
        return Anything(Discrete(3), space)

    training = wrap(DummyVecEnv([make]))
    model = tiny(A2C, training)
    training.reset()
    for _ in range(20):
        training.step([0])
    model.get_vec_normalize_env().training = False
    agent = load_agent(model)
    env = agent.wrap(make())
    training.seed(3)
    theirs, (ours, _) = training.reset(), env.reset(seed=3)
    for _ in range(5):
        expected = model.policy.get_distribution(model.policy.obs_to_tensor(theirs)[0])
        probabilities = expected.distribution.probs.detach()[0]
        np.testing.assert_allclose(agent.probabilities(ours), probabilities, rtol=0.016)
        theirs, ours = training.step([0])[0], env.step(0)[0]
    assert agent.wrap(env) is env


@pytest.mark.parametrize(
    ("space", "answer", "means"),
    [
        (Discrete(2, start=-5), [0.25, 0.75], -4.25),
        (MultiDiscrete([2, 3], np.int8, start=[1, 0]), [[0.5, 0.5], [0.5, 0, 0.5]], [1.5, 1]),
        (MultiDiscrete([[2], [2]]), np.array([[0.1, 0.9], [0.5, 0.5]]), [[0.9], [0.5]]),
        (MultiBinary(3), torch.tensor([0.2, 1, 0.5], requires_grad=True), [0.2, 1, 0.5]),
        (TORQUES, ([1.0, 0.0], 0.1), [1, 0.1 / np.sqrt(2 * np.pi)]),
    ],
)
def test_a_function_plays_any_space_and_the_receiver_needs_only_it(space, answer, means, tmp_path):
    def policy(_):
        return answer

    env = Anything(space)
    round_trip(env, policy).save(tmp_path / "run.npz")
    assert mcg.receive(tmp_path / "run.npz", agent=policy).message == b"Hi"
    actions = draw(mcg.load(env, agent=policy, prior="bytes").agent, None, 1000)
    np.testing.assert_allclose(actions.mean(axis=0), means, atol=0.1)  # 3 standard errors or more.
    assert play(load_agent(policy), env, seed=0, noise=0.9).steps == 10


def test_a_functions_gaussian_may_go_through_tanh():
    def policy(_):
        return np.array([0.5, -1]), np.array([0.25, 2])

    env, agent = Anything(TORQUES), load_agent(policy, squashed=True)
    trajectory = round_trip(env, agent, receivers=policy)
    normal = np.arctanh((draw(agent.for_env(env), None, 500)[:, 0]) / 2)
    assert stats.kstest(normal, stats.norm(0.5, 0.25).cdf).pvalue > 0.01
    with pytest.raises(McgError, match="agent differs"):
        mcg.receive(trajectory, agent=lambda _: ([0.6, -1], [0.25, 2]))


@pytest.mark.parametrize(
    ("space", "answer", "cause"),
    [
        (TORQUES, [0.2, 0.3, 0.5], "a mean of that shape and a standard deviation"),
        (TORQUES, ([0, 1], [-1, -1]), "not their logarithms"),
        (Box(-np.inf, np.inf, (1,)), (0, 1), "finite bounds"),
        (MultiDiscrete([2, 3]), [[0.2, 0.3, 0.5], [0.5, 0.5]], r"MultiDiscrete\(\[2, 3\]\)"),
        (Dict(a=Discrete(2)), [0.5, 0.5], "cannot act in Dict"),
    ],
)
def test_an_answer_that_does_not_suit_the_actions_is_named(space, answer, cause):
    with pytest.raises(McgError, match=cause):
        round_trip(Anything(space), lambda _: answer)
