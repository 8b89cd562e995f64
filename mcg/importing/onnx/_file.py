"""Reading an ONNX file into plain arrays and nodes, within limits.

Weights in other files are read in, and the file's own functions are inlined.
"""

import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg._utils.errors import McgError, missing_extra
from mcg._utils.files import read_bytes, why_unreadable

_STANDARD_DOMAINS = ("", "ai.onnx")  # The two names of the standard's own set of operators.

_MAX_BYTES = 2**31  # The limit of a model's file, and of all its external data together.
_MAX_LINKS = 8  # How many links in a row are followed.

_MAX_DEPTH = 64  # Of functions that call functions.
_MAX_ADDED_NODES = 100_000  # How many nodes the expansion may add.
_MAX_ADDED_BYTES = 2**28  # How many bytes it may add, since nodes can hold weights.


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
    if is_torchscript(path):
        target = path.with_name(f"{path.stem}-exported.onnx")
        raise McgError(
            f"{path} is a TorchScript file, which cannot be played as it is. Export it to ONNX, "
            "with SHAPE as the shape of one observation, and name the new file: "
            f"import torch; policy = torch.jit.load({str(path)!r}, map_location='cpu').eval(); "
            f"torch.onnx.export(policy, (torch.zeros(1, *SHAPE),), {str(target)!r}, dynamo=False)"
        )
    try:
        import onnx.inliner
    except ImportError as error:
        raise missing_extra("an ONNX policy", "onnx") from error
    content = read_bytes(path, _MAX_BYTES)
    try:
        return _convert(onnx.load_model_from_string(content), path)
    except McgError:
        raise
    except Exception as error:  # Protobuf and ONNX have errors of their own for a damaged file.
        cause = why_unreadable(content, error)
        raise McgError(f"{path} is damaged, or not an ONNX model: {cause}") from error


def is_torchscript(path: Path) -> bool:
    """Say whether `torch.jit.save` wrote a file. An archive of `torch.save` has no constants."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.partition("/")[2] == "constants.pkl" for name in archive.namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def _convert(model: Any, path: Path) -> OnnxModel:
    import onnx

    graph = _inlined_graph(model, path.name)
    if not graph.output:
        raise ValueError("it has no outputs")
    external = _ExternalData(path)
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


def _node(node: Any, external: "_ExternalData") -> Node:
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


def _array(tensor: Any, external: "_ExternalData") -> np.ndarray:
    import onnx

    if onnx.external_data_helper.uses_external_data(tensor):
        data = external.read(tensor)
        tensor = onnx.TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=data)
    array = onnx.numpy_helper.to_array(tensor)
    return array if array.dtype.kind in "biu" else array.astype(np.float64)


class _ExternalData:
    """Reads the external data of the model at `path`.

    A model could name any file on the machine. Only files in its own folder are read, and links
    that lead where the model's own link leads. The second kind is how Hugging Face's cache keeps a
    repository: each file is a link into one folder of blobs.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._bytes_left = _MAX_BYTES

    def read(self, tensor: Any) -> bytes:
        """Return the raw data of a `TensorProto` that is stored externally."""
        entries = {entry.key: entry.value for entry in tensor.external_data}
        file = self._find(entries["location"])
        offset = int(entries.get("offset", 0))
        available = file.stat().st_size - offset
        length = int(entries.get("length", 0)) or available
        if offset < 0 or not 0 <= length <= available:
            raise McgError(f"{self._path} keeps weights beyond the end of {file.name!r}")
        self._bytes_left -= length
        if self._bytes_left < 0:
            raise McgError(f"{self._path} has external data over the limit of {_MAX_BYTES:,} bytes")
        with file.open("rb") as stream:
            stream.seek(offset)
            return stream.read(length)

    def _find(self, location: str) -> Path:
        homes = _folders_along_links(self._path)
        for home in homes:
            file = home / location
            if file.exists() or file.is_symlink():
                break
        else:
            file = homes[0] / location
        is_inside = file.resolve().is_relative_to(home)
        folders = _folders_along_links(file)
        is_linked_alike = folders[0].is_relative_to(home) and set(folders[1:]) & set(homes[1:])
        said = f"{self._path} keeps weights in {location!r}"
        if not (is_inside or is_linked_alike) and file.exists():
            raise McgError(f"{said}, and only files beside it are read")
        if not file.is_file():
            raise McgError(f"{said}, which must lie beside it")
        return file


def _folders_along_links(path: Path) -> list[Path]:
    """Return the real folder of `path`, and then that of each link's target in turn."""
    folders = [path.parent.resolve()]
    while path.is_symlink() and len(folders) <= _MAX_LINKS:
        path = folders[-1] / path.readlink()
        folders.append(path.parent.resolve())
    return folders


def _inlined_graph(model: Any, name: str) -> Any:
    """Return a `ModelProto`'s graph, with each call replaced by its function's nodes.

    A function may call another twice, and that one a third twice, so a few hundred bytes can stand
    for billions of nodes. The size of the expansion is therefore counted first.
    """
    import onnx.inliner

    if not model.functions:
        return model.graph
    size = _Counter(model, name).size_of(model.graph.node, depth=0)
    bodies = [model.graph.node, *(function.node for function in model.functions)]
    nodes = [node for body in bodies for node in _with_subgraphs(body)]
    if size.nodes > len(nodes) + _MAX_ADDED_NODES:
        raise McgError(
            f"{name} has functions that add over the limit of {_MAX_ADDED_NODES:,} nodes"
        )
    # Any attribute of a call, and any default, may be what a reference is filled with.
    called = {(function.domain, function.name) for function in model.functions}
    passed = [
        it for node in nodes if (node.domain, node.op_type) in called for it in node.attribute
    ]
    passed += [default for function in model.functions for default in function.attribute_proto]
    if any(attribute.HasField("g") or attribute.graphs for attribute in passed):
        raise McgError(f"{name} passes a graph to a function, which is not supported")
    largest = max((attribute.ByteSize() for attribute in passed), default=0)
    if size.bytes + size.references * largest > model.ByteSize() + _MAX_ADDED_BYTES:
        raise McgError(
            f"{name} has functions that add over the limit of {_MAX_ADDED_BYTES:,} bytes"
        )
    return onnx.inliner.inline_local_functions(model).graph


class _Size(NamedTuple):
    """What some nodes expand to. `references` counts attributes that a caller fills in."""

    nodes: int
    bytes: int
    references: int


class _Counter:
    """Measures each function once, however often it is called."""

    def __init__(self, model: Any, name: str) -> None:
        self._name = name
        self._bodies = {(it.domain, it.name, it.overload): it.node for it in model.functions}
        self._sizes: dict[tuple[Any, int], _Size] = {}

    def size_of(self, body: Any, depth: int) -> _Size:
        if depth > _MAX_DEPTH:
            raise McgError(
                f"{self._name} nests its functions deeper than the limit of {_MAX_DEPTH}"
            )
        sizes = [_Size(0, 0, 0)]
        for node in _with_subgraphs(body):
            references = sum(bool(attribute.ref_attr_name) for attribute in node.attribute)
            sizes.append(_Size(1, node.ByteSize(), references))
            function = node.domain, node.op_type, node.overload
            if function in self._bodies:
                if (function, depth) not in self._sizes:
                    self._sizes[function, depth] = self.size_of(self._bodies[function], depth + 1)
                sizes.append(self._sizes[function, depth])
        return _Size(*map(sum, zip(*sizes, strict=True)))


def _with_subgraphs(nodes: Any) -> Iterator[Any]:
    """Yield nodes, and those in their branches and loops."""
    pending = list(nodes)
    while pending:
        node = pending.pop()
        yield node
        for attribute in node.attribute:
            for graph in (attribute.g, *attribute.graphs):
                pending.extend(graph.node)
