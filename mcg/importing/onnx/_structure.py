"""Questions about how a model's nodes are connected. None of them computes a value."""

from collections.abc import Collection, Iterable

from mcg.importing.onnx._file import Node, OnnxModel

SHAPING = ("Cast", "Expand", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
"""The operators that leave the numbers of their first input in order."""

_NO_NODE = Node("", [], [], {})
_READS_ONLY_SHAPES = ("Shape", "Size")


class Structure:
    """The connections of one model."""

    def __init__(self, model: OnnxModel) -> None:
        self._nodes = model.nodes
        self._producers: dict[str, Node] = {}  # By the name of a result.
        self._origins: dict[str, Node] = {}  # The same, but past any changes of shape.
        for node in model.nodes:
            origin = node
            if node.operator in SHAPING:
                origin = self.origin(node.inputs[0]) if node.inputs else _NO_NODE
            for name in filter(None, node.outputs):
                self._producers[name] = node
                self._origins[name] = origin

    def producer(self, name: str) -> Node:
        """Return the node that computes a value. An input or a weight has one with no operator."""
        return self._producers.get(name, _NO_NODE)

    def origin(self, name: str) -> Node:
        """Return the last node before a value that does more than change a shape."""
        return self._origins.get(name, _NO_NODE)

    def ancestors(self, names: Iterable[str], through: Collection[str] | None = None) -> set[str]:
        """Return values and all that their numbers come from, `through` some operators or any."""
        found = set(names)
        for node in reversed(self._nodes):
            is_followed = through is None or node.operator in through
            is_followed = is_followed and node.operator not in _READS_ONLY_SHAPES
            if is_followed and not found.isdisjoint(node.outputs):
                found.update(filter(None, node.inputs))
        return found
