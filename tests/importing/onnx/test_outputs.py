"""Which output of an ONNX file is its policy, and what it means."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from onnx_models import (
    HALF,
    RNG,
    SNAP,
    STRICT,
    Deterministic,
    export,
    ints,
    linear,
    load,
    node,
    write_graph,
)
from scipy import special
from stable_baselines3 import A2C, DQN
from tiny_models import STATE, TORQUES, Anything, tiny

import mcg
from mcg import McgError, load_agent
from mcg.importing.onnx._file import read_onnx

pytestmark = STRICT


@pytest.mark.parametrize(
    ("algorithm", "actions", "observations"),
    [
        (A2C, Discrete(3), Discrete(5)),
        (A2C, MultiDiscrete([2, 4]), STATE),
        (A2C, MultiBinary(3), STATE),
        (A2C, TORQUES, STATE),
        (DQN, Discrete(3), Box(0, 255, (5, 4, 3), np.uint8)),
    ],
)
def test_an_exported_model_is_the_model(algorithm, actions, observations, tmp_path):
    model = tiny(algorithm, env := Anything(actions, observations))
    batch = model.policy.obs_to_tensor(env.reset(seed=0)[0])[0]
    path = export(Deterministic(model.policy), (batch,), tmp_path / "a.onnx")
    temperature = 1e-6 if actions is TORQUES else 0.5
    ours, theirs = (load(env, it, temperature=temperature).agent for it in (path, model))
    for observation in (env.reset(seed=seed)[0] for seed in range(4)):
        if actions is TORQUES:
            action = ours.to_action(observation, [8, 8], RNG)
            np.testing.assert_allclose(
                action, model.predict(observation, deterministic=True)[0], atol=1e-3
            )
        else:
            np.testing.assert_allclose(
                ours.probabilities(observation), theirs.probabilities(observation), SNAP
            )
    trajectory = load(env, path, temperature=0.5).send(b"", seed=0)
    assert mcg.receive(trajectory, agent=path, temperature=0.5).message == b""


def test_scores_need_a_temperature_unless_they_are_known_to_be_logits(tmp_path):
    env, path = Anything(Discrete(2)), linear(tmp_path, 2)
    with pytest.raises(McgError, match="needs a temperature"):
        load(env, path)
    agent = load(env, load_agent(path, onnx_output="logits")).agent
    np.testing.assert_allclose(agent.probabilities([0, np.log(3), 0]), [0.25, 0.75], SNAP)
    agent = load(env, load_agent(path, onnx_output="y:probabilities")).agent
    np.testing.assert_allclose(agent.probabilities([0.25, 0.75, 0]), [0.25, 0.75], SNAP)
    shares = node("Exp", "y"), node("ReduceSum", "y"), node("Div", "y1", "y")
    agent = load(env, linear(tmp_path, 2, *shares)).agent
    np.testing.assert_allclose(agent.probabilities([0, np.log(3), 0]), [0.25, 0.75], SNAP)
    with pytest.raises(McgError, match="can be negative"):
        path = linear(tmp_path, 2, node("Sub", "y", HALF))
        load(env, load_agent(path, onnx_output="probabilities"))
    with pytest.raises(McgError, match="the names here are y, and the kinds are logits"):
        load(env, load_agent(path, onnx_output="action"))


def test_a_choice_among_outputs_is_said_aloud(tmp_path):
    model = tiny(A2C, gym.make("Pendulum-v1"))
    path = export(Deterministic(model.policy), (torch.zeros(1, 3),), tmp_path / "a.onnx")
    with pytest.warns(UserWarning, match="several outputs that could be its policy"):
        load("Pendulum-v1", path, temperature=0.1)
    load("Pendulum-v1", load_agent(path, temperature=0.1, onnx_output=read_onnx(path).outputs[0]))


class Follow(Anything):
    """It pays for an action that is `gain` times the tanh of the observation."""

    def __init__(self, gain):
        super().__init__(Box(-4, 4, (1,)), Box(-1, 1, (3,)))
        self.gain = gain

    def reset(self, **options):
        self.seen, info = super().reset(**options)
        return self.seen, info

    def step(self, action):
        reward = -float((action[0] - self.gain * np.tanh(self.seen[0])) ** 2)
        self.seen, _, *ending = super().step(action)
        return self.seen, reward, *ending


@pytest.mark.parametrize("gain", [1, 4])
def test_an_import_tells_by_play_whether_a_tanh_is_scaled(gain, tmp_path, cli):
    path = linear(tmp_path, 1, node("Tanh", "y"))
    gym.register(name := f"test/Follow{gain}-v0", Follow, kwargs={"gain": gain})
    with pytest.warns(UserWarning, match="inferred from play"):
        mcg.import_agent(name, path, tmp_path / "agent", keep=0.9, progress=False)
    [mean, _] = load_agent(tmp_path / "agent").network([1, 0, 0])
    assert 4 * mean == pytest.approx(gain * np.tanh(1))
    assert cli("send", name, "Hi", "--agent", "agent", "--prior", "bytes", "-o", "run.npz")[0] == 0
    assert cli("receive", "run.npz")[1] == b"Hi"
    with pytest.warns(UserWarning, match="ends in tanh"):
        load(name, path, temperature=0.1)


LOGITS = np.float32([-0.5, 1.5])  # What `linear` makes of the observation below.
SEEN = [*LOGITS, 0]


@pytest.mark.parametrize(
    ("ending", "kind", "expected"),
    [
        (["Sigmoid"], "probabilities", special.expit(LOGITS) / special.expit(LOGITS).sum()),
        (["Sigmoid"], "logits", special.softmax(special.expit(LOGITS))),
        (
            ["Sigmoid", "ArgMax"],
            "probabilities",
            special.expit(LOGITS) / special.expit(LOGITS).sum(),
        ),
        (["Softmax"], "probabilities", special.softmax(LOGITS)),
        (["Softmax", "ArgMax"], "logits", special.softmax(LOGITS)),
        (["Softmax", "Log"], None, special.softmax(LOGITS)),
        (["Softmax", "Log", "Multinomial"], "probabilities", special.softmax(LOGITS)),
    ],
)
def test_a_stated_kind_is_obeyed(ending, kind, expected, tmp_path):
    nodes = [node(name, "y", **({"axis": 1} if name == "ArgMax" else {})) for name in ending]
    path = linear(tmp_path, 2, *nodes)
    game = load(Anything(Discrete(2)), load_agent(path, onnx_output=kind))
    np.testing.assert_allclose(game.agent.probabilities(SEEN), expected, SNAP)
    assert mcg.receive(game.send(b"", seed=0), agent=path).message == b""


def test_a_softmax_that_is_stated_to_be_values_is_obeyed_with_a_warning(tmp_path):
    agent = load_agent(
        linear(tmp_path, 2, node("Softmax", "y")), onnx_output="values", temperature=2
    )
    with pytest.warns(UserWarning, match="looks like probabilities"):
        agent = load(Anything(Discrete(2)), agent).agent
    expected = special.softmax(special.softmax(LOGITS) / 2)
    np.testing.assert_allclose(agent.probabilities(SEEN), expected, SNAP)


@pytest.mark.parametrize("kind", [None, "logits", "probabilities"])
def test_one_policy_in_several_forms_needs_no_choice(kind, tmp_path):
    text = """(float[1, 3] obs) => (int64[1, 1] action, float[1, 3] logits, float[1, 3] probs) {
        logits = Identity(obs)
        probs = Softmax(logits)
        action = ArgMax<axis = 1>(logits)
    }"""
    agent = load_agent(write_graph(tmp_path / "a.onnx", text), onnx_output=kind)
    agent = load(Anything(Discrete(3)), agent).agent
    np.testing.assert_allclose(agent.probabilities(SEEN), special.softmax(SEEN), SNAP)


def test_scores_that_add_up_to_one_only_at_zero_are_not_probabilities(tmp_path):
    with pytest.raises(McgError, match="needs a temperature"):
        load(Anything(Discrete(2)), linear(tmp_path, 2, node("Sigmoid", "y")))


def test_choices_that_are_not_side_by_side_are_refused(tmp_path):
    nodes = node("Reshape", "y", ints(1, 2, 2)), node("ArgMax", "y", axis=1)
    with pytest.raises(McgError, match="along axis 1 of shape"):
        load(Anything(MultiDiscrete([2, 2])), linear(tmp_path, 4, *nodes), temperature=1)


def ml_agents(folder, outputs):
    """A policy in ML-Agents' form, with both types of action and a version number."""
    declared = ", ".join(f"float[] {name}" for name in outputs.split())
    text = f"""(float[N, 3] obs_0) => ({declared}) {{
        version_number = Identity(three)
        mean = MatMul(obs_0, w)
        noise = RandomNormalLike(mean)
        sample = Add(mean, noise)
        clipped_sample = Clip(sample, minus_three, three)
        continuous_actions = Div(clipped_sample, three)
        clipped_mean = Clip(mean, minus_three, three)
        deterministic_continuous_actions = Div(clipped_mean, three)
        chances = Softmax(obs_0)
        logs = Log(chances)
        discrete_actions = Multinomial(logs)
        deterministic_discrete_actions = ArgMax<axis = 1>(chances)
    }}"""
    constants = {"three": np.float32(3), "minus_three": np.float32(-3)}
    return write_graph(folder / "a.onnx", text, w=np.eye(3, 1, dtype="f"), **constants)


def test_an_export_of_ml_agents_plays_without_a_question(tmp_path):
    path = ml_agents(
        tmp_path,
        "version_number continuous_actions deterministic_continuous_actions discrete_actions "
        "deterministic_discrete_actions",
    )
    agent = load(Anything(Box(-1, 1, (1,))), path, temperature=0.1).agent
    assert agent.network([1.5, 0, 0])[0] == 0.5
    agent = load(Anything(Discrete(3)), path).agent
    np.testing.assert_allclose(agent.probabilities(SEEN), special.softmax(SEEN), SNAP)
    with pytest.warns(UserWarning, match="clips its action from -1 to 1"):
        load(Anything(Box(-2, 2, (1,))), path, temperature=0.1)


def test_an_output_that_is_only_sampled_is_played_at_its_mean(tmp_path):
    path, env = ml_agents(tmp_path, "version_number continuous_actions"), Anything(Box(-1, 1, (1,)))
    with pytest.warns(UserWarning, match="noise at its mean"):
        assert load(env, path, temperature=0.1).agent.network([1.5, 0, 0])[0] == 0.5
    load(env, load_agent(path, temperature=0.1, onnx_output="continuous_actions"))


@pytest.mark.parametrize(
    ("kind", "to_action"),
    [
        ("gaussian", lambda draw: draw),
        ("scaled-gaussian", lambda draw: 2 + 4 * draw),
        ("squashed-gaussian", lambda draw: 2 + 4 * np.tanh(draw)),
    ],
)
def test_means_and_log_deviations_give_their_gaussian(kind, to_action, tmp_path):
    path = linear(tmp_path, 2)
    game = load(Anything(Box(-2, 6, (1,))), load_agent(path, onnx_output=kind))
    # Of 16 equally likely bins, number 13 holds the draw one standard deviation above the mean.
    action = np.float32([to_action(0.25 + 0.5)])
    assert game.agent.to_symbols([0.25, np.log(0.5), 0], action) == [13]
    assert mcg.receive(game.send(b"Hi", seed=0), agent=path).message == b"Hi"


def test_an_export_of_rllib_is_taken_for_its_default_gaussian(tmp_path):
    text = """(float[N, 3] obs, float[N] state_ins) => (float[N, 2] output, float[N] state_outs) {
        output = MatMul(obs, w)
        state_outs = Identity(state_ins)
    }"""
    path = write_graph(tmp_path / "a.onnx", text, w=np.eye(3, 2, dtype="f"))
    with pytest.warns(UserWarning, match="means and log standard deviations.*onnx_output="):
        agent = load("Pendulum-v1", path).agent
    assert (agent.description["output"], agent.is_recurrent) == ("output:scaled-gaussian", False)
