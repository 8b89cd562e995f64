"""Reading an ONNX file into plain arrays and nodes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg._utils.errors import McgError, missing_extra
from mcg._utils.files import read_bytes, why_unreadable
from mcg.importing.onnx._external_data import MAX_BYTES, ExternalData
from mcg.importing.onnx._functions import inlined_graph

_STANDARD_DOMAINS = ("", "ai.onnx")  # The two names of the standard's own set of operators.


class Node(NamedTuple):
    """One operator. An optional input that is left out has an empty name."""

    operator: str
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class OnnxModel:
    """What a file holds.

    Attributes:
        name: The file's.
        inputs: Each one's shape. A size that may vary, such as the batch's, is 1.
        input_types: Each one's type of number.
        outputs: Their names.
        constants: The weights, by name. Floats of any width are widened to float64.
        nodes: In the order in which they run.
        opset: The version of the standard operators.
    """

    name: str
    inputs: dict[str, tuple[int, ...]]
    input_types: dict[str, np.dtype]
    outputs: list[str]
    constants: dict[str, np.ndarray]
    nodes: list[Node]
    opset: int


def read_onnx(path: Path) -> OnnxModel:
    """Read a file, with any external data that lies beside it."""
    try:
        import onnx.inliner
    except ImportError as error:
        raise missing_extra("an ONNX policy", "onnx") from error
    content = read_bytes(path, MAX_BYTES)
    try:
        return _convert(onnx.load_model_from_string(content), path)
    except McgError:
        raise
    except Exception as error:  # Protobuf and ONNX have errors of their own for a damaged file.
        cause = why_unreadable(content, error)
        raise McgError(f"{path} is damaged, or not an ONNX model: {cause}") from error


def _convert(model: Any, path: Path) -> OnnxModel:
    import onnx

    graph = inlined_graph(model, path.name)
    if not graph.output:
        raise ValueError("it has no outputs")
    external = ExternalData(path)
    constants = {tensor.name: _array(tensor, external) for tensor in graph.initializer}
    inputs = {it.name: it.type.tensor_type for it in graph.input if it.name not in constants}
    # An input that is no tensor, such as a sequence, has no type of number.
    types = {name: it.elem_type or onnx.TensorProto.FLOAT for name, it in inputs.items()}
    return OnnxModel(
        name=path.name,
        inputs={name: _shape(tensor_type) for name, tensor_type in inputs.items()},
        input_types={name: onnx.helper.tensor_dtype_to_np_dtype(it) for name, it in types.items()},
        outputs=[output.name for output in graph.output],
        constants=constants,
        nodes=[_node(node, external) for node in graph.node],
        opset=max(it.version for it in model.opset_import if it.domain in _STANDARD_DOMAINS),
    )


def _shape(tensor_type: Any) -> tuple[int, ...]:
    return tuple(max(size.dim_value, 1) for size in tensor_type.shape.dim)


def _node(node: Any, external: ExternalData) -> Node:
    import onnx

    attributes = {}
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        if isinstance(value, onnx.TensorProto):
            value = _array(value, external)
        elif attribute.name == "to":
            value = onnx.helper.tensor_dtype_to_np_dtype(value)
        attributes[attribute.name] = value.decode() if isinstance(value, bytes) else value
    is_standard = node.domain in _STANDARD_DOMAINS
    operator = node.op_type if is_standard else f"{node.domain}.{node.op_type}"
    return Node(operator, list(node.input), list(node.output), attributes)


def _array(tensor: Any, external: ExternalData) -> np.ndarray:
    import onnx

    if onnx.external_data_helper.uses_external_data(tensor):
        data = external.read(tensor)
        tensor = onnx.TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=data)
    array = onnx.numpy_helper.to_array(tensor)
    return array if array.dtype.kind in "biu" else array.astype(np.float64)
