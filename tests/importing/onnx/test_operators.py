"""Each operator, against ONNX Runtime."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from onnx_models import HALF, STRICT, ints, linear, load, node, run, weights, write_model
from tiny_models import Anything

from mcg import McgError
from mcg.importing.onnx._file import read_onnx
from mcg.importing.onnx._roles import OBSERVATION, Role
from mcg.importing.onnx._tracing import Trace
from mcg.importing.onnx.operators import OPERATORS

pytestmark = STRICT

IMAGE = (1, 4, 5, 6)
POSITIVE = node("Softplus", "x")
UNARY = """Abs Dropout Elu Erf Exp Flatten Floor Gelu GlobalAveragePool GlobalMaxPool HardSigmoid
HardSwish Identity LeakyRelu LogSoftmax Mish Neg Relu Round Selu Sigmoid Softmax Softplus Softsign
Squeeze Tanh Transpose Asinh Atan Ceil Celu Cos Cosh IsInf IsNaN Sign Sin Sinh Size Tan
ThresholdedRelu Trilu"""
# Integers from about -30 to 30, which depend on the observation.
INTEGERS = [node("Mul", "x", np.float32(10)), node("Cast", "y", to=7)]
CASES = [
    *([node(name, "x")] for name in UNARY.split()),
    *([POSITIVE, node(name, "y")] for name in ("Log", "Reciprocal", "Sqrt")),
    *(
        [node(name, "x", weights(5, 1))]
        for name in ("Add", "Sub", "Mul", "Div", "PRelu", "Less", "Greater")
    ),
    *([node(name, "x", weights(6), weights(4, 1, 1))] for name in ("Sum", "Max", "Min", "Mean")),
    *([POSITIVE, node("Pow", "y", np.float32(power))] for power in (2, -0.5, 0.3, 0)),
    *(
        [node(f"Reduce{name}", "x", ints(1, -1), keepdims=0)]
        for name in ("Max", "Min", "Mean", "Sum", "L1", "L2", "LogSumExp", "Prod", "SumSquare")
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
            ("RNN", 2, {}),
            ("GRU", 6, {}),
            ("GRU", 6, {"linear_before_reset": 1}),
        ]
    ),
    *([node("Softsign", "x"), node(name, "y")] for name in ("Acos", "Asin", "Atanh")),
    [node("Mul", "x", np.float32(300)), node("Atan", "y")],
    [node("Round", "x"), node("Mul", "y", np.float32(300)), node("Cos", "y")],
    *(
        [node("Floor", "x"), node(name, "y", 0 * HALF)]
        for name in ("GreaterOrEqual", "LessOrEqual")
    ),
    *([node("Less", "x", HALF), node(name, "y", weights(6) > 0)] for name in ("And", "Or", "Xor")),
    [*INTEGERS, node("Mod", "y", ints(-7))],
    [node("Mod", "x", HALF, fmod=1)],
    [*INTEGERS, node("Mod", "y", ints(3)), node("Add", "y", ints(2)), node("Div", "y1", "y")],
    [*INTEGERS, node("ReduceMean", "y", ints(-1))],
    [*INTEGERS, node("Mod", "y", ints(3)), node("Sub", "y", ints(1)), node("Pow", "y", ints(11))],
    [*INTEGERS, node("Cast", "y", to=2), node("Mul", "y", np.uint8([9]))],
    [*INTEGERS, node("Cast", "y", to=3), node("Mul", "y", np.int8([9]))],
    [*INTEGERS, node("OneHot", "y", ints(12), np.float32([0, 1]))],
    [node("CastLike", "x", ints(0))],
    [node("Floor", "x"), node("ArgMin", "y", axis=1, select_last_index=1)],
    [node("CumSum", "x", np.int64(2)), node("CumSum", "y", np.int64(-1), exclusive=1, reverse=1)],
    [node("Range", 3 * HALF, -HALF * 3, -HALF), node("Add", "y", "x")],
    [node("ArgMax", "x", axis=3), node("Gather", "x", "y", axis=-1)],
    [node("ArgMax", "x", axis=2), node("GatherElements", "x", "y", axis=2)],
    [node("GatherND", "x", ints([0, 3], [0, -2]))],
    [node("ScatterND", "x", ints([0, 3], [0, 1]), weights(2, 5, 6))],
    [node("MatMul", "x", weights(2, 1, 6, 3))],
    [node("RandomNormalLike", "x", mean=2.0, scale=1e-9)],
    [node("RandomNormal", shape=[6], mean=2.0, scale=1e-9), node("Add", "y", "x")],
]
OLD_CASES = [
    [node("Softmax", "x"), node("Clip", "y", min=0.01), node("Squeeze", "y", axes=[0])],
    [node("Slice", "x", starts=[1], ends=[3], axes=[2]), node("ReduceMean", "y", axes=[1])],
]
NEW_CASES = [
    [node("Swish", "x", alpha=2.0)],
    [node("GroupNormalization", "x", weights(4), weights(4), num_groups=2)],
    [node("RMSNormalization", "x", weights(5, 6), axis=2)],
]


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
    trace = Trace(
        read_onnx(path), {"type": "Box", "shape": list(IMAGE[1:])}, {"x": Role(OBSERVATION)}
    )
    x = np.random.default_rng(1).normal(size=IMAGE).astype(np.float32)
    [expected] = run(path, {"x": x})
    assert trace.value("y").shape == expected.shape
    np.testing.assert_allclose(trace.graph(trace.value("y"))(x[0]), expected.ravel(), 1e-5, 1e-5)


def test_every_operator_is_tested():
    assert {each[0] for nodes in CASES + NEW_CASES for each in nodes} == {*OPERATORS, "CastLike"}


def test_an_unsupported_operator_is_named_if_the_policy_needs_it(tmp_path):
    with pytest.raises(McgError, match="unsupported operator Hardmax"):
        load(Anything(Discrete(2)), linear(tmp_path, 2, node("Hardmax", "y")), temperature=1)
