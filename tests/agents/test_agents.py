import json
import os
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats

from mcg import load_agent
from mcg._utils.errors import McgError
from mcg._utils.files import data_folder
from mcg.agents import (
    MLP,
    Categorical,
    DiscreteActions,
    Gaussian,
    NetworkAgent,
    read_agent,
    write_agent,
)
from mcg.agents._networks import ACTIVATIONS
from mcg.agents.spaces import layout_of
from mcg.envs._spec import find_game
from mcg.train import play

SNAP = 0.016  # Snapping moves two logits at most 1/64 apart.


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
from mcg import load_agent, load_agent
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
        ("agent.json", edited(format=6), "format 6.*upgrade"),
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


def test_changing_the_returned_probabilities_leaves_the_agent_alone():
    agent = load_agent("CodeGrid")
    first = agent.probabilities(0).tolist()
    agent.probabilities(0)[:] = 0
    assert agent.probabilities(0).tolist() == first != agent.probabilities(3).tolist()
