"""The standard's own tests of its operators, which the `onnx` package ships."""

import warnings
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from mcg import McgError
from mcg.importing.onnx._file import read_onnx
from mcg.importing.onnx._roles import OBSERVATION, Role
from mcg.importing.onnx._tracing import Trace
from mcg.importing.onnx.operators import NOISE, OPERATORS

pytestmark = pytest.mark.slow

# Floats are kept in 64 bits, so they differ from a narrower result by its rounding.
TOLERANCES = {"float16": 4e-3, "bfloat16": 3e-2}


@pytest.fixture(scope="module")
def cases():
    from onnx.backend.test.case.node import collect_testcases

    with warnings.catch_warnings(action="ignore"):
        return collect_testcases(None)


def as_array(value):
    """Return a test's input or output, or None if it is a sequence or is left out."""
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.asarray(value) if isinstance(value, np.ndarray | np.generic) else None


def results_of(path, inputs, observed):
    """Yield each output, or None if it is refused. The first `observed` inputs are not constant."""
    model = read_onnx(path)
    arrays = dict(zip(model.inputs, inputs, strict=True))
    varying = {name: arrays[name] for name in list(arrays)[:observed]}
    constants = {
        name: array if array.dtype.kind in "biu" else array.astype(np.float64)
        for name, array in arrays.items()
        if name not in varying
    }
    model = replace(
        model,
        inputs={name: array.shape for name, array in varying.items()},
        constants=model.constants | constants,
    )
    parts = [{"type": "Box", "shape": list(array.shape)} for array in varying.values()]
    layout = {
        "type": "Dict",
        "keys": [*varying, ""],
        "parts": [*parts, {"type": "Box", "shape": []}],
    }
    trace = Trace(model, layout, {name: Role(OBSERVATION, name) for name in varying})
    for name in model.outputs:
        try:
            value = trace.value(name)
            yield trace.graph(value)(varying | {"": 0}).reshape(value.shape)
        except McgError:
            yield None


def agrees(result, expected, case, types):
    if result.shape != expected.shape:
        return False
    if expected.dtype.kind in "biu":
        return np.array_equal(result, expected.astype(np.float64))
    rounding = max(TOLERANCES.get(name, 0) for name in types)
    tolerances = {"rtol": max(case.rtol, rounding), "atol": max(case.atol, rounding, 1e-5)}
    return np.allclose(result, expected.astype(np.float64), equal_nan=True, **tolerances)


@pytest.mark.parametrize("observed", [0, 1, 99], ids=["no input", "the first input", "all inputs"])
def test_each_case_agrees_or_is_refused(observed, cases, tmp_path):
    """Constants are folded by NumPy and the rest is traced, so each case is run in several ways."""
    agreeing, wrong, operators = set(), set(), set()
    for case in cases:
        inputs, outputs = (list(map(as_array, values)) for values in case.data_sets[0])
        if any(it is None or it.dtype.kind in "OSUc" for it in inputs + outputs):
            continue  # No observation or action is a sequence, a string or a complex number.
        onnx.save(case.model, tmp_path / "case.onnx")
        types = [array.dtype.name for array in inputs + outputs]
        try:
            results = list(results_of(tmp_path / "case.onnx", inputs, observed))
        except McgError:
            continue
        for result, expected in zip(results, outputs, strict=True):
            if result is not None and not agrees(result, expected, case, types):
                wrong.add(case.name)
        if results[0] is not None:
            agreeing.add(case.name)
            operators.update(node.op_type for node in case.model.graph.node)
    print(f"{len(agreeing - wrong)} of {len(cases)} cases agree")
    assert sorted(wrong) == []
    if not observed:  # Refusing everything must not pass.
        assert set(OPERATORS) - operators == set(NOISE)
