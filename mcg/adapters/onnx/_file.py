"""Reading an ONNX file into plain arrays and nodes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg._errors import McgError, missing_extra
from mcg._files import read_bytes, why_unreadable

_MAX_BYTES = 2**31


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
        outputs: Their names.
        constants: The weights, by name.
        nodes: In the order in which they run.
        opset: The version of the standard operators.
    """

    name: str
    inputs: dict[str, tuple[int, ...]]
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
    content = read_bytes(path, _MAX_BYTES)
    try:
        model = onnx.load_model_from_string(content)
        graph = (onnx.inliner.inline_local_functions(model) if model.functions else model).graph
        if not graph.output:
            raise ValueError("it has no outputs")
        constants = {tensor.name: _array(tensor, path) for tensor in graph.initializer}
        inputs = {
            it.name: tuple(max(size.dim_value, 1) for size in it.type.tensor_type.shape.dim)
            for it in graph.input
            if it.name not in constants
        }
        nodes = [_node(node, path) for node in graph.node]
        opset = max(it.version for it in model.opset_import if it.domain in ("", "ai.onnx"))
    except McgError:
        raise
    except Exception as error:  # Protobuf and ONNX have errors of their own for a damaged file.
        cause = why_unreadable(content, error)
        raise McgError(f"{path} is damaged, or not an ONNX model: {cause}") from error
    return OnnxModel(path.name, inputs, [it.name for it in graph.output], constants, nodes, opset)


def _node(node: Any, path: Path) -> Node:
    import onnx

    attributes = {}
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        if isinstance(value, onnx.TensorProto):
            value = _array(value, path)
        elif attribute.name == "to":
            value = onnx.helper.tensor_dtype_to_np_dtype(value)
        attributes[attribute.name] = value.decode() if isinstance(value, bytes) else value
    is_standard = node.domain in ("", "ai.onnx")
    operator = node.op_type if is_standard else f"{node.domain}.{node.op_type}"
    return Node(operator, list(node.input), list(node.output), attributes)


def _array(tensor: Any, path: Path) -> np.ndarray:
    import onnx

    if onnx.external_data_helper.uses_external_data(tensor):
        name = {entry.key: entry.value for entry in tensor.external_data}["location"]
        if (path.parent / name).resolve().parent != path.parent.resolve():
            raise McgError(f"{path} keeps weights in {name!r}, and only files beside it are read")
        if not (path.parent / name).is_file():
            raise McgError(f"{path} keeps weights in {name!r}, which must lie beside it")
    array = onnx.numpy_helper.to_array(tensor, str(path.parent))
    return array if array.dtype.kind in "biu" else array.astype(np.float64)
