import json
import os
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import special, stats
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import FakeImageEnv, SimpleMultiObsEnv
from stable_baselines3.common.vec_env import VecNormalize

from mcg._errors import McgError
from mcg._files import data_folder
from mcg.agents import (
    MLP,
    Categorical,
    DiscreteActions,
    Gaussian,
    NetworkAgent,
    load_agent,
    read_agent,
    write_agent,
)
from mcg.agents._activations import ACTIVATIONS
from mcg.envs._spec import find_game
from mcg.spaces import layout_of
from mcg.train import DiscreteSAC, SoftQ, play

SNAP = 0.016  # Snapping moves two logits at most 1/64 apart.
SMALL = {"buffer_size": 10}


def random_layers(*widths):
    rng = np.random.default_rng(0)
    shapes = zip(widths[1:], widths, strict=False)
    return [(rng.normal(size=shape), rng.normal(size=shape[0])) for shape in shapes]


def constant(outputs):
    """A network that ignores its one input."""
    return MLP({"type": "Box", "shape": [1]}, [(np.zeros((len(outputs), 1)), outputs)])


def discrete(network, min_probability):
    actions = DiscreteActions.counting(network.outputs)
    return NetworkAgent("a", network, Categorical(actions, min_probability=min_probability))


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Box(-1, 1, (2, 3)),
        gym.spaces.Discrete(5, start=2),
        gym.spaces.MultiDiscrete([2, 3]),
        gym.spaces.Tuple([gym.spaces.Discrete(3), gym.spaces.MultiBinary(2)]),
        gym.spaces.Dict(b=gym.spaces.Discrete(2), a=gym.spaces.Box(0, 1, (2,))),
    ],
)
def test_network_matches_torch_on_gymnasiums_flattening(space):
    network = MLP(layout_of(space), random_layers(gym.spaces.flatdim(space), 13, 7, 3))
    space.seed(0)
    for _ in range(5):
        observation = space.sample()
        values = torch.tensor(gym.spaces.flatten(space, observation), dtype=torch.float64)
        for weight, bias in network.layers:
            sums = torch.tensor(weight).double() @ values + torch.tensor(bias)
            values = torch.nn.functional.silu(sums)
        np.testing.assert_allclose(network(observation), sums, rtol=1e-10)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_activations_match_torchs(name):
    inputs = np.concatenate([np.linspace(-9, 9, 181), [-1e4, -30, 30, 1e4, 1e-9]])
    layers = [(np.eye(len(inputs)), np.zeros(len(inputs)))] * 2
    network = MLP({"type": "Box", "shape": [len(inputs)]}, layers, [name])
    expected = getattr(torch.nn, name)()(torch.tensor(inputs))
    np.testing.assert_allclose(network(inputs), expected, atol=1e-12, rtol=1e-12)


def test_min_probability_removes_rare_actions_but_never_all():
    network = constant(np.log([0.6, 0.37, 0.03]))
    cut = discrete(network, 0.05).probabilities([0])
    np.testing.assert_allclose(cut, [0.6 / 0.97, 0.37 / 0.97, 0], rtol=SNAP)
    assert discrete(network, 0.9).probabilities([0]).tolist() == [1, 0, 0]


def test_other_instructions_give_the_same_bits_without_torch():
    code = """
import sys, numpy as np
from mcg.agents import load_agent
network = load_agent("CodeCart").network
for observation in np.random.default_rng(0).uniform(-0.2, 0.2, (200, 4)):
    print(network(observation).tobytes().hex())
assert "torch" not in sys.modules
"""
    here, generic = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | variables)
        for variables in ({}, {"NUMBA_CPU_NAME": "generic"})
    )
    assert here == generic


@pytest.mark.parametrize(
    ("name", "game", "games", "perfect", "bits_a_step"),
    [
        ("CodeCart", "CodeCart", 5, 500, 0.8),
        ("CodeCart-cool", "CodeCart", 5, 500, 0.4),
        ("CodePong", "CodePong", 1, 21, 2.0),
        ("CodePong-cool", "CodePong", 1, 21, 1.0),
        ("CodePong-2", "CodePong", 1, 21, 2.2),
        ("CodePong-2-cool", "CodePong", 1, 21, 1.0),
        ("CodeGrid", "CodeGrid", 50, 1, 1.0),
    ],
)
def test_bundled_agents_are_perfect_even_when_they_stray(name, game, games, perfect, bits_a_step):
    agent, env = load_agent(name), find_game(game).make_env()
    agent.check_fits(env)
    episodes = [play(agent, env, seed, stray=0.05) for seed in range(games)]
    assert {episode.total_reward for episode in episodes} == {perfect}
    assert np.mean([episode.bits / episode.steps for episode in episodes]) > bits_a_step


def test_misfits_are_named():
    agent = load_agent("CodeCart")
    with pytest.raises(McgError, match=r"observations are Box\(4,\).*Box\(6,\)"):
        agent.check_fits(gym.make("Acrobot-v1"))
    with pytest.raises(McgError, match=r"got shape \(3,\)"):
        agent.probabilities(np.zeros(3))
    with pytest.raises(McgError, match="got -1"):
        load_agent("CodeGrid").probabilities(-1)


def test_fingerprint_follows_the_policy_and_not_the_notes(tmp_path):
    agent = discrete(constant([0.0, 1.0]), 0.1)
    write_agent(tmp_path / "a", agent, card="One card.", training={"seed": 1})
    write_agent(tmp_path / "b", agent, card="Another.")
    assert {read_agent(tmp_path / name).fingerprint for name in "ab"} == {agent.fingerprint}
    assert discrete(constant([0.0, 1.0]), 0.2).fingerprint != agent.fingerprint
    assert discrete(constant([0.0, 1.001]), 0.1).fingerprint != agent.fingerprint


def edited(**changes):
    return lambda data: json.dumps(json.loads(data) | changes).encode()


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("agent.json", edited(format=4), "format 4.*upgrade"),
        ("agent.json", edited(format="one"), "damaged"),
        ("agent.json", edited(actions={"type": "Discrete"}), "min_probability"),
        ("agent.json", edited(observations={"type": "Box", "shape": [5]}), "5 inputs"),
        ("agent.json", lambda data: data[:40], "damaged"),
        ("agent.json", lambda data: b"[]", "damaged"),
        ("weights.safetensors", lambda data: data[:-1], "damaged"),
        ("weights.safetensors", lambda data: data[:-4] + bytes(4), "not those"),
        ("weights.safetensors", lambda data: data[:-4] + b"\xff" * 4, "NaN"),
    ],
)
def test_damaged_folders_are_refused(tmp_path, file, damage, cause):
    folder = shutil.copytree(data_folder("agents") / "CodeCart", tmp_path / "agent")
    (folder / file).write_bytes(damage((folder / file).read_bytes()))
    with pytest.raises(McgError, match=cause):
        read_agent(folder)


def sample_actions(agent, count):
    rng, masses = np.random.default_rng(0), agent.probabilities([0])
    for _ in range(count):
        symbols = [rng.choice(len(row), p=row) for row in masses]
        yield symbols, agent.to_action([0], symbols, rng)


def test_binned_actions_follow_the_squashed_gaussian():
    agent = NetworkAgent("a", constant([0.5, -1.0, -0.5, 0.25]), Gaussian([-2, 0], [2, 10], bins=4))
    assert agent.probabilities([0]).tolist() == [[0.25] * 4] * 2
    actions = np.array([action for _, action in sample_actions(agent, 1500)])
    normal = np.arctanh((actions - [0, 5]) / [2, 5])
    assert stats.kstest(normal[:, 0], stats.norm(0.5, np.exp(-0.5)).cdf).pvalue > 0.01
    assert stats.kstest(normal[:, 1], stats.norm(-1.0, np.exp(0.25)).cdf).pvalue > 0.01


@pytest.mark.parametrize("mean", [0, 0.3, 7.5, -8, 9, 500, -500])
@pytest.mark.parametrize("log_deviation", [-30, -16, 0, 5])
def test_bins_are_recovered_even_where_tanh_saturates(mean, log_deviation):
    space = gym.spaces.Box(-0.1, 0.7, (1,), np.float64)
    agent = NetworkAgent("a", constant([mean, log_deviation]), Gaussian(space.low, space.high))
    assert agent.probabilities([0]).sum() == 1
    for symbols, action in sample_actions(agent, 40):
        assert action in space
        assert agent.to_symbols([0], action) == symbols


def test_binned_agent_survives_its_folder_and_refuses_foreign_actions(tmp_path):
    agent = NetworkAgent("a", constant([0.0, 0.0]), Gaussian([-0.1], [0.1], bins=8))
    write_agent(tmp_path / "a", agent, card="")
    assert read_agent(tmp_path / "a").fingerprint == agent.fingerprint
    for action in ([0.2], [np.nan], [0.0, 0.0]):
        with pytest.raises(McgError, match="outside"):
            agent.to_symbols([0], action)


def test_function_agent_hides_rounding_and_keeps_zeros():
    exact, rounded = (load_agent(lambda _, e=e: [0.7 + e, 0, 0.3 - e]) for e in (0, 1e-12))
    assert exact.probabilities(None).tolist() == rounded.probabilities(None).tolist()
    np.testing.assert_allclose(exact.probabilities(None), [0.7, 0, 0.3], rtol=SNAP)
    with pytest.raises(McgError, match=r"Discrete\(3\).*Discrete\(2\)"):
        exact.check_fits(gym.make("CartPole-v1"))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [([np.nan, 1], "NaN"), ([2, -1], "negative"), ([1, 1], "sum"), (1, "shape"), ("a", "numbers")],
)
def test_function_agent_refuses_what_is_not_a_distribution(answer, cause):
    with pytest.raises(McgError, match=cause):
        load_agent(lambda _: answer).probabilities(None)


def cart():
    return gym.make("CartPole-v1")


def image():
    return FakeImageEnv(screen_height=36, screen_width=40, n_channels=3)


def actor_critic_logits(policy, batch):
    return policy.get_distribution(batch).distribution.logits


@pytest.mark.parametrize(
    ("algorithm", "policy", "make_env", "options", "temperature", "logits"),
    [
        (PPO, "MlpPolicy", cart, {}, None, actor_critic_logits),
        (A2C, "CnnPolicy", image, {}, None, actor_critic_logits),
        (A2C, "MultiInputPolicy", SimpleMultiObsEnv, {}, None, actor_critic_logits),
        (DQN, "MlpPolicy", cart, SMALL, 0.5, lambda policy, batch: policy.q_net(batch) / 0.5),
        (SoftQ, "CnnPolicy", image, SMALL, None, lambda policy, batch: policy.actor(batch)),
        (DiscreteSAC, "MlpPolicy", cart, SMALL, None, lambda policy, batch: policy.actor(batch)),
    ],
)
def test_sb3_models_keep_their_policy(
    tmp_path, algorithm, policy, make_env, options, temperature, logits
):
    env = make_env()
    model = algorithm(policy, env, seed=0, **options)
    for parameter in model.policy.parameters():  # A new policy is all but uniform.
        parameter.data += (
            torch.randn_like(parameter) * 0.5 / parameter[:1].numel() ** 0.5
            if parameter.ndim
            else 0
        )
    observation, _ = env.reset(seed=0)
    # With gradients on, as after training, the model holds tensors that cannot be deep-copied.
    expected = logits(model.policy, model.policy.obs_to_tensor(observation)[0]).detach()[0]
    model.save(tmp_path / "model.zip")

    live = load_agent(model, temperature=temperature)
    saved = load_agent(tmp_path / "model.zip", temperature=temperature)
    assert live.fingerprint == saved.fingerprint
    assert live.temperature == (temperature or 1)
    assert np.ptp(expected.numpy()) > 10 * SNAP
    for agent in (live, saved):
        agent.check_fits(env)
        masses = agent.probabilities(observation)
        np.testing.assert_allclose(masses, special.softmax(expected.numpy()), rtol=SNAP)
    assert next(model.policy.parameters()).dtype == torch.float32


def test_sb3_observation_statistics_are_copied():
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    model = DQN("MlpPolicy", env, seed=0, **SMALL).learn(50)
    observation = np.float32([0.1, 0.5, -0.1, 1.0])
    values = model.q_net(torch.tensor(env.normalize_obs(observation))[None]).detach()[0]
    agent = load_agent(model, temperature=0.1)
    model.learn(50)
    np.testing.assert_allclose(agent.probabilities(observation), (values / 0.1).softmax(0), SNAP)


def test_sb3_sac_samples_fall_evenly_into_the_bins():
    env = gym.make("Pendulum-v1")
    model = SAC("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **SMALL)
    agent, (observation, _) = load_agent(model), env.reset(seed=0)
    agent.check_fits(env)
    actions, _ = model.predict(np.tile(observation, (800, 1)))
    symbols = [agent.to_symbols(observation, action)[0] for action in actions]
    assert stats.chisquare(np.bincount(symbols, minlength=16)).pvalue > 0.01


def test_unusable_sb3_models_say_why(tmp_path):
    with pytest.raises(McgError, match="needs a temperature"):
        load_agent(DQN("MlpPolicy", "CartPole-v1", **SMALL))
    with pytest.raises(McgError, match="needs a temperature, as the deviation"):
        load_agent(TD3("MlpPolicy", "Pendulum-v1", **SMALL))
    (tmp_path / "model.zip").write_text("not a zip")
    with pytest.raises(McgError, match="not a Stable-Baselines3 model"):
        load_agent(tmp_path / "model.zip")


def test_a_fit_check_neither_seeds_nor_steps_the_environment():
    checked, untouched = cart(), cart()
    for env in (checked, untouched):
        env.reset(seed=5)
        env.observation_space.seed(5)
    load_agent(lambda _: [0.5, 0.5]).check_fits(checked)
    for use in (
        lambda e: e.step(0)[0],
        lambda e: e.reset()[0],
        lambda e: e.observation_space.sample(),
    ):
        assert use(checked).tolist() == use(untouched).tolist()


def test_a_function_need_not_answer_where_play_never_goes():
    load_agent({0: [0.25] * 4}.__getitem__).check_fits(gym.make("FrozenLake-v1"))


def test_sending_with_a_bundled_agent_imports_no_adapter():
    code = """
import sys, mcg
ADAPTERS = "mcg.adapters.sb3", "mcg.adapters.onnx", "mcg.adapters._function", "torch", "stable_"
mcg.receive(mcg.load("CodeGrid", prior="bytes").send(b"", seed=0))
print([name for name in sys.modules if name.startswith(ADAPTERS)])
"""
    assert subprocess.check_output([sys.executable, "-c", code]) == b"[]\n"


@pytest.mark.parametrize("reference", ["mine.py:policy", "my_policies:policy"])
def test_a_command_takes_a_function_but_a_file_cannot_name_one(reference, cli, refused, tmp_path):
    (tmp_path / "chances.py").write_text("EVEN = [0.5, 0.5]")
    code = "from chances import EVEN\nopen('ran', 'w').close()\ndef policy(_): return EVEN"
    (tmp_path / f"{reference.partition(':')[0].removesuffix('.py')}.py").write_text(code)
    (tmp_path / "game.toml").write_text(f'environment = "CartPole-v1"\nagent = "{reference}"')
    assert "only if you name it" in refused("send", "game.toml", "Hi", "-o", "run.npz")
    with pytest.raises(McgError, match="only if you name it"):
        gym.make("mcg/CodeCart-v0", game="game.toml")
    assert not (tmp_path / "ran").exists()
    assert cli("send", "game.toml", "Hi", "-o", "run.npz", "--agent", reference)[0] == 0
    assert cli("receive", "run.npz", "--agent", reference)[:2] == (0, b"Hi")
    assert "not list" in refused("receive", "run.npz", "--agent", "chances.py:EVEN")
