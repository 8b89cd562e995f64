"""Expanding an ONNX model's own functions, within limits.

A function may call another twice, and that one a third twice, so a few hundred bytes can stand for
billions of nodes. The size of the expansion is therefore counted before anything is expanded.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mcg._utils.errors import McgError

_MAX_DEPTH = 64  # Of functions that call functions.
_MAX_ADDED_NODES = 100_000  # How many nodes the expansion may add.
_MAX_ADDED_BYTES = 2**28  # How many bytes it may add, since nodes can hold weights.


class _Size(NamedTuple):
    """What some nodes expand to. `references` counts attributes that a caller fills in."""

    nodes: int
    bytes: int
    references: int


def inlined_graph(model: Any, name: str) -> Any:
    """Return a `ModelProto`'s graph, with each call replaced by its function's nodes."""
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
