"""ONNX policies, against ONNX Runtime."""

import sys

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from onnx import helper, numpy_helper
from scipy import special
from stable_baselines3 import A2C, DQN
from tiny_models import STATE, TORQUES, Anything, tiny
from torch import nn

import mcg
from mcg import McgError, load_agent
from mcg.adapters.onnx._file import read_onnx
from mcg.adapters.onnx._tracing import Trace
from mcg.adapters.onnx.operators import OPERATORS

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore:Exporting a model", "error::UserWarning:mcg"),
]
SNAP = 0.016
RNG = np.random.default_rng(0)


def weights(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def ints(*values):
    return np.array(values, np.int64)


def node(operator, *inputs, outputs=1, **attributes):
    """A string among the inputs names the observation "x", or an earlier node's result "y"."""
    return operator, inputs, outputs, attributes


def write_model(path, nodes, shape, opset=20, output_name="y"):
    made, constants = [], []
    for place, (operator, inputs, count, attributes) in enumerate(nodes):
        names = []
        for value in inputs:
            if not isinstance(value, str):
                constants.append(numpy_helper.from_array(np.asarray(value), f"c{len(constants)}"))
            name = value if isinstance(value, str) else constants[-1].name
            names.append(f"y{place - 1}" if name == "y" else name)
        outputs = [*(f"unused{place}_{it}" for it in range(count - 1)), f"y{place}"]
        made.append(helper.make_node(operator, names, outputs, **attributes))
    made.append(helper.make_node("Cast", [f"y{len(nodes) - 1}"], [output_name], to=1))
    ports = [
        [helper.make_tensor_value_info(*it)] for it in (("x", 1, shape), (output_name, 1, None))
    ]
    graph = helper.make_graph(made, "policy", *ports, constants)
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=10),
        path,
    )
    return path


def run(path, feed):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return onnxruntime.InferenceSession(path, options).run(None, feed)


IMAGE, HALF = (1, 4, 5, 6), np.float32(0.5)
POSITIVE = node("Softplus", "x")
UNARY = """Abs Dropout Elu Erf Exp Flatten Floor Gelu GlobalAveragePool GlobalMaxPool HardSigmoid
HardSwish Identity LeakyRelu LogSoftmax Mish Neg Relu Round Selu Sigmoid Softmax Softplus Softsign
Squeeze Tanh Transpose"""
CASES = [
    *([node(name, "x")] for name in UNARY.split()),
    *([POSITIVE, node(name, "y")] for name in ("Log", "Reciprocal", "Sqrt")),
    *(
        [node(name, "x", weights(5, 1))]
        for name in ("Add", "Sub", "Mul", "Div", "PRelu", "Less", "Greater")
    ),
    *([node(name, "x", weights(6), weights(4, 1, 1))] for name in ("Sum", "Max", "Min")),
    *([POSITIVE, node("Pow", "y", np.float32(power))] for power in (2, -0.5, 0.3, 0)),
    *(
        [node(f"Reduce{name}", "x", ints(1, -1), keepdims=0)]
        for name in ("Max", "Min", "Mean", "Sum", "L2", "LogSumExp")
    ),
    [node("Elu", "x", alpha=0.3), node("Gelu", "y", approximate="tanh"), node("ReduceSum", "y")],
    [node("Clip", "x", "", HALF), node("Softmax", "y", axis=1), node("ArgMax", "y", axis=2)],
    [
        node("Floor", "x"),
        node("Equal", "y", 0 * HALF),
        node("Not", "y"),
        node("Where", "y", "x", HALF),
    ],
    [node("Shape", "x", start=2), node("ConstantOfShape", "y"), node("Add", "y", "x")],
    [
        node("Constant", value_ints=[0, 2, -1]),
        node("Reshape", "x", "y"),
        node("Unsqueeze", "y", ints(0, -1)),
    ],
    [node("Slice", "x", ints(1, -1), ints(99, -99), ints(1, 3), ints(2, -2))],
    [node("Split", "x", outputs=2, axis=2, num_outputs=2), node("Concat", "y", "x", axis=2)],
    [node("Split", "x", ints(1, 5), outputs=2, axis=-1), node("Tile", "y", ints(1, 2, 1, 2))],
    [node("Gather", "x", ints(3, -1), axis=2), node("Expand", "y", ints(2, 1, 1, 1))],
    [node("ArgMax", "x", axis=1), node("Gather", weights(4, 3), "y")],
    [node("ArgMax", "x", axis=1), node("OneHot", "y", ints(4), np.float32([0, 1]), axis=1)],
    [node("Cast", "x", to=7), node("Div", "y", ints(2))],
    [node("Pad", "x", ints(0, 0, 1, 2, 0, 0, 0, 1), HALF)],
    [node("Pad", "x", ints(0, 0, 1, 2, 0, 0, 0, 1), mode="reflect")],
    [
        node("Flatten", "x", axis=3),
        node("Gemm", "y", weights(3, 20), weights(3), transA=1, transB=1, alpha=0.5, beta=2.0),
    ],
    [node("MatMul", "x", weights(6, 2)), node("MatMul", "y", weights(2))],
    [node("Transpose", "x", perm=[0, 1, 3, 2]), node("MatMul", "x", "y")],
    [
        node(
            "Conv",
            "x",
            weights(6, 2, 2, 3),
            weights(6),
            group=2,
            strides=[2, 1],
            pads=[1, 0, 0, 2],
            dilations=[1, 2],
        )
    ],
    [node("Conv", "x", weights(3, 4, 2, 3), auto_pad="SAME_LOWER", strides=[2, 2])],
    [node("Reshape", "x", ints(1, 4, 30)), node("Conv", "y", weights(3, 4, 5), strides=[3])],
    [node("MaxPool", "x", kernel_shape=[2, 3], strides=[2, 2], pads=[1, 1, 1, 1])],
    *(
        [node("AveragePool", "x", kernel_shape=[2, 2], pads=[1, 0, 0, 1], count_include_pad=it)]
        for it in (0, 1)
    ),
    [node("BatchNormalization", "x", weights(4), weights(4), weights(4), 1 + weights(4) ** 2)],
    [node("InstanceNormalization", "x", weights(4), weights(4))],
    [node("LayerNormalization", "x", weights(5, 6), weights(5, 6), axis=2)],
    *(
        [
            node("Reshape", "x", ints(4, 5, 6)),
            node(
                name,
                "y",
                weights(1, size, 6),
                weights(1, size, 2),
                weights(1, 2 * size),
                hidden_size=2,
                **options,
            ),
        ]
        for name, size, options in [
            ("LSTM", 8, {}),
            ("GRU", 6, {}),
            ("GRU", 6, {"linear_before_reset": 1}),
        ]
    ),
]
OLD_CASES = [
    [node("Softmax", "x"), node("Clip", "y", min=0.01), node("Squeeze", "y", axes=[0])],
    [node("Slice", "x", starts=[1], ends=[3], axes=[2]), node("ReduceMean", "y", axes=[1])],
]
NEW_CASES = [[node("Swish", "x", alpha=2.0)]]


@pytest.mark.parametrize(
    ("nodes", "opset"),
    [
        (nodes, opset)
        for cases, opset in [(CASES, 20), (OLD_CASES, 9), (NEW_CASES, 24)]
        for nodes in cases
    ],
    ids=lambda it: "-".join(each[0] for each in it) if isinstance(it, list) else None,
)
def test_an_operator_matches_onnx_runtime(nodes, opset, tmp_path):
    path = write_model(tmp_path / "a.onnx", nodes, IMAGE, opset)
    trace = Trace(read_onnx(path), {"type": "Box", "shape": list(IMAGE[1:])})
    x = np.random.default_rng(1).normal(size=IMAGE).astype(np.float32)
    [expected] = run(path, {"x": x})
    assert trace.value("y").shape == expected.shape
    np.testing.assert_allclose(trace.graph(trace.value("y"))(x[0]), expected.ravel(), 1e-5, 1e-5)


def test_every_operator_is_tested():
    assert {each[0] for nodes in CASES + NEW_CASES for each in nodes} == set(OPERATORS)


def export(module, inputs, path, **options):
    torch.onnx.export(module.eval(), inputs, path, dynamo=False, **options)
    return path


def load(env, agent, **options):
    return mcg.load(env, agent=agent, prior="bytes", coupler="interval", **options)


class Memory(nn.Module):
    def __init__(self, core):
        super().__init__()
        self.core, self.head = core, nn.Sequential(nn.ELU(), nn.Linear(3, 3), nn.Softmax(-1))

    def forward(self, observation, *state):
        is_cell = isinstance(self.core, nn.RNNCellBase)
        result = self.core(
            observation if is_cell else observation[None], state if state[1:] else state[0]
        )
        state = result if is_cell else result[1]
        state = state if isinstance(state, tuple) else (state,)
        return self.head(5 * state[0].reshape(-1, 3)[-1:]), *state


@pytest.mark.parametrize(
    ("core", "shapes"),
    [
        (lambda: nn.LSTM(3, 3, 2), [(2, 1, 3)] * 2),
        (lambda: nn.GRU(3, 3), [(1, 1, 3)]),
        (lambda: nn.LSTMCell(3, 3), [(1, 3)] * 2),
        (lambda: nn.GRUCell(3, 3), [(1, 3)]),
    ],
)
def test_a_state_is_carried_and_reset(core, shapes, tmp_path):
    """The observation, the state and the output all have three numbers, and no telling names."""
    torch.manual_seed(0)
    path = export(Memory(core()), tuple(map(torch.zeros, [(1, 3), *shapes])), tmp_path / "a.onnx")
    game = load(Anything(Discrete(3), Box(-1, 1, (3,))), path)
    trajectory, names = game.send(b"Hi", seed=0), list(read_onnx(path).inputs)
    assert mcg.receive(trajectory, agent=path).message == b"Hi"
    for observation, start in list(
        zip(trajectory.observations, trajectory.episode_starts, strict=True)
    )[:14]:
        if start:
            ours, theirs = None, [np.zeros(shape, np.float32) for shape in shapes]
        expected, *theirs = run(path, dict(zip(names, [observation[None], *theirs], strict=True)))
        logits, ours = game.agent.network.step(observation, ours)
        np.testing.assert_allclose(special.softmax(logits), expected[0], atol=1e-5)


class Deterministic(nn.Module):
    """As Stable-Baselines3's guide exports a policy."""

    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy(observation, deterministic=True)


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


def test_a_dicts_parts_go_to_the_inputs_of_their_names(tmp_path):
    class Both(nn.Module):
        def forward(self, speed, goal):
            return speed[:, :2] - goal

    names = {"input_names": ["speed", "goal"], "output_names": ["logits"]}
    path = export(Both(), (torch.zeros(1, 3), torch.zeros(1, 2)), tmp_path / "a.onnx", **names)
    agent = load(Anything(Discrete(2), Dict(goal=Box(0, 1, (2,)), speed=STATE)), path).agent
    assert agent.network({"goal": [1, 2], "speed": [5, 7, 9]}).tolist() == [4, 5]
    with pytest.raises(McgError, match="input 'goal', which is neither the observation nor"):
        load(Anything(Discrete(2)), path).send(b"")


def linear(path, outputs, *more, **options):
    nodes = [node("MatMul", "x", np.eye(3, outputs, dtype=np.float32)), *more]
    return write_model(path / "policy.onnx", nodes, (1, 3), **options)


def test_scores_need_a_temperature_unless_they_are_known_to_be_logits(tmp_path):
    env, path = Anything(Discrete(2)), linear(tmp_path, 2)
    with pytest.raises(McgError, match="needs a temperature"):
        load(env, path)
    agent = load(env, load_agent(path, onnx_output="logits")).agent
    np.testing.assert_allclose(agent.probabilities([0, np.log(3), 0]), [0.25, 0.75], SNAP)
    agent = load(env, load_agent(path, onnx_output="y:probabilities")).agent
    np.testing.assert_allclose(agent.probabilities([0.25, 0.75, 0]), [0.25, 0.75], SNAP)
    shares = node("Exp", "y"), node("Div", "y", np.float32(2))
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


def test_unscaled_pixels_are_pointed_out(tmp_path):
    nodes = [node("Conv", "x", weights(2, 3, 5, 4))]
    path = write_model(tmp_path / "a.onnx", nodes, (1, 3, 5, 4), output_name="logits")
    with pytest.warns(UserWarning, match="does not scale its pixels"):
        load(Anything(Discrete(2), Box(0, 255, (5, 4, 3), np.uint8)), path)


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


def test_an_unsupported_operator_is_named_if_the_policy_needs_it(tmp_path):
    with pytest.raises(McgError, match="unsupported operator Sin"):
        load(Anything(Discrete(2)), linear(tmp_path, 2, node("Sin", "y")), temperature=1)


def test_external_data_is_read_only_from_beside_the_file(tmp_path):
    (folder := tmp_path / "model").mkdir()
    model, env = onnx.load(path := linear(folder, 2, node("Softmax", "y"))), Anything(Discrete(2))
    expected = load(env, path).agent.fingerprint
    onnx.save(model, path, save_as_external_data=True, location="weights", size_threshold=0)
    assert load(env, path).agent.fingerprint == expected
    (folder / "weights").rename(tmp_path / "weights")
    with pytest.raises(McgError, match="which must lie beside it"):
        load_agent(path)
    (folder / "link").symlink_to(tmp_path / "weights")
    for location in ("../weights", str(tmp_path / "weights"), "link"):
        model.graph.initializer[0].external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        with pytest.raises(McgError, match="only files beside it are read"):
            load_agent(path)


def test_bad_files_are_named(tmp_path, refused, monkeypatch):
    def send(game="CartPole-v1"):
        return refused(
            "send", game, "Hi", "--agent", "policy.onnx", "--temperature", "1", "-o", "a"
        )

    path = linear(tmp_path, 2)
    assert "takes 'x' of shape (1, 3), and the observations are Box(4,)" in send()
    assert "need an output of 1 numbers, and 'y' has 2" in send("Pendulum-v1")
    write_model(path, [node("Expand", "x", ints(10**6, 10**6, 1))], (1, 4))
    assert "the limit is" in send()
    for content, cause in [
        (path.read_bytes()[:40], "damaged"),
        (b"version https://git-lfs", "lfs pull"),
    ]:
        path.write_bytes(content)
        assert cause in send()
    monkeypatch.setitem(sys.modules, "onnx.inliner", None)
    assert "[onnx]" in send()
