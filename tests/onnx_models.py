"""Small ONNX files, and ONNX Runtime as their reference."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import pytest
import torch
from onnx import helper, numpy_helper
from torch import nn

import mcg

# Any warning of ours that a test does not expect fails it.
STRICT = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore:Exporting a model", "error::UserWarning:mcg"),
]
SNAP = 0.016
HALF = np.float32(0.5)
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


def write_graph(path, text, functions="", **constants):
    """Write a model whose graph is given in ONNX's own text format, after its name."""
    header = '<ir_version: 10, opset_import: ["": 20, "own": 1]>'
    model = onnx.parser.parse_model(f"{header} policy {text} {functions}")
    for name, value in constants.items():
        model.graph.initializer.append(numpy_helper.from_array(np.asarray(value), name))
    onnx.save(model, path)
    return path


def export(module, inputs, path, **options):
    torch.onnx.export(module.eval(), inputs, path, dynamo=False, **options)
    return path


def load(env, agent, **options):
    return mcg.load(env, agent=agent, prior="bytes", coupler="interval", **options)


class Deterministic(nn.Module):
    """As Stable-Baselines3's guide exports a policy."""

    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy(observation, deterministic=True)


def linear(path, outputs, *more, **options):
    nodes = [node("MatMul", "x", np.eye(3, outputs, dtype=np.float32)), *more]
    return write_model(path / "policy.onnx", nodes, (1, 3), **options)
