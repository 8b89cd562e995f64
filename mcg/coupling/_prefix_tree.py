"""ARIMEC's partition set: one partition for each node of the prefix tree."""

from typing import NamedTuple

import numpy as np

from mcg.coupling import _tree_search as tree
from mcg.coupling._distribution import impossible_message
from mcg.coupling._imec_round import UNKNOWN
from mcg.coupling._source import END, Belief, Source
from mcg.coupling._tree_search import NO_NODE, NONE, PARENT_SLOT, SLOTS
from mcg.portable import Floats, Ints, total

_FIRST_ROWS = 32
_NO_MESSAGE = np.empty(0, np.int64)

# A linked list of (shorter prefix, last symbol). It outlives the rows of the node's ancestors.
_Prefix = tuple["_Prefix", int] | None


class _Node(NamedTuple):
    source: Source
    prefix: _Prefix
    serial: int


class PrefixTreePartitions:
    """Explores the tree only where the search asks, and reuses the rows of ruled-out nodes.

    Args:
        root: The prior.
        branching: The most children that any node has. A smaller figure keeps the coupling
            exact, but the search may then miss the best partition.
        exact_search: Find the best partition of the whole tree, as the paper does. Otherwise the
            prior is asked only about prefixes that have half of the posterior.

    Attributes:
        expansions: How many nodes the prior was asked about.
        visits: How many nodes' partitions were evaluated, counting a node once for each choice.
    """

    def __init__(self, root: Source, branching: int, exact_search: bool) -> None:
        self._limits = max(branching, 1) + 1, 0.0 if exact_search else 0.5
        self._masses = np.zeros((_FIRST_ROWS, 2))
        self._links = np.zeros((_FIRST_ROWS, 2), np.int64)
        self._labels = np.zeros((_FIRST_ROWS, 2), np.int64)
        self._shapes = np.zeros((_FIRST_ROWS, 3), np.int64)
        self._nodes: dict[int, _Node] = {}
        self._free = list(range(_FIRST_ROWS))
        self._is_selected = False
        self._candidate = NONE
        self.expansions = self.visits = 0
        self._working = self._attach(root, None, NO_NODE, 0)

    def select(self) -> Floats:
        self._search()
        return self._row(self._working)

    def block_of(self, message: Ints) -> int:
        return tree.locate(self._links, self._labels, self._shapes, self._working, message)

    def update(self, posterior: Floats) -> None:
        self.select()[:] = posterior
        self._is_selected = False

    def couple(
        self,
        channel: Floats,
        message: Ints | None,
        symbol: int,
        uniform: float,
        merge: bool,
        noise: float,
    ) -> tuple[int, float, bool]:
        """Select, couple and update. Calls from Python would cost more than that work."""
        self._search()
        outcome = tree.couple(
            self._masses, self._links, self._labels, self._shapes, self._working,
            _NO_MESSAGE if message is None else message, message is not None,
            channel, symbol, uniform, merge, noise,
        )  # fmt: skip
        if outcome[0] == NONE:
            raise impossible_message()
        self._is_selected = symbol == UNKNOWN and noise > 0.0
        return outcome

    def candidate(self) -> int | None:
        self._search()
        return None if self._candidate == NONE else self._nodes[self._candidate].serial

    def belief(self) -> Belief:
        # Works on copies: a receiver that peeks must keep the same bits as one that does not.
        node = self._working
        rows = {node: self._row(node)}
        while rows[node][0] > 0.0:
            parent = self._links.item(node, 0)
            rows[parent] = self._row(parent).copy()
            tree.refresh(rows[parent], self._shapes[node, PARENT_SLOT], rows[node], 0)
            node = parent
        return Belief(_unwind(self._nodes[node].prefix), _Posterior(self, rows, node))

    def children(self, node: int) -> tuple[Floats, Ints]:
        """Return the masses of an explored node's children, up to a factor, and their symbols."""
        masses = self._row(node)[1:]
        return masses, self._labels[node, 1 : 1 + len(masses)]

    def child(self, node: int, index: int) -> int | Source:
        """Return the row of a node's child or, if that is unexplored, its prior."""
        row = self._links.item(node, 1 + index)
        symbol = self._labels.item(node, 1 + index)
        return row if row >= 0 else self._nodes[node].source.after(symbol)

    def _search(self) -> None:
        while not self._is_selected:
            self._working, self._candidate, visits, parent, slot = tree.search(
                self._masses, self._links, self._shapes, self._working, *self._limits
            )
            if parent == NONE:
                self.visits += visits
                self._is_selected = True
            else:
                source, prefix, _ = self._nodes[parent]
                symbol = self._labels.item(parent, slot)
                self._attach(source.after(symbol), (prefix, symbol), parent, slot)

    def _row(self, node: int) -> Floats:
        return self._masses[node, : self._shapes.item(node, SLOTS)]

    def _attach(self, source: Source, prefix: _Prefix, parent: int, parent_slot: int) -> int:
        probabilities = source.probabilities()
        if not self._free:
            self._make_room()
        node = self._free.pop()
        while True:
            arrays = self._masses, self._links, self._labels, self._shapes
            slots = tree.attach(*arrays, node, parent, parent_slot, probabilities)
            if slots <= self._masses.shape[1]:
                break
            self._grow(0, slots - self._masses.shape[1])
        self._nodes[node] = _Node(source, prefix, self.expansions)
        self.expansions += 1
        return node

    def _make_room(self) -> None:
        rows = len(self._masses)
        self._free = tree.prune(self._masses, self._links, self._shapes, self._working).tolist()
        if len(self._free) < rows // 2:
            self._grow(rows, 0)
            self._free += range(rows, 2 * rows)

    def _grow(self, rows: int, slots: int) -> None:
        self._masses = _enlarged(self._masses, rows, slots)
        self._links = _enlarged(self._links, rows, slots)
        self._labels = _enlarged(self._labels, rows, slots)
        self._shapes = _enlarged(self._shapes, rows, 0)


class _Posterior(Source):
    """The posterior below an explored node. Below an unexplored one it is the prior."""

    def __init__(self, partitions: PrefixTreePartitions, rows: dict[int, Floats], node: int):
        self._partitions = partitions
        self._rows = rows
        self._node = node
        children, self._symbols = partitions.children(node)
        self._children = rows[node][1:] if node in rows else children

    def probabilities(self) -> Floats:
        if self._symbols[0] == NONE:
            return END
        masses = np.zeros(self._symbols[-1] + 1)
        masses[self._symbols] = self._children / total(self._children)
        return masses

    def after(self, symbol: int) -> Source:
        child = self._partitions.child(self._node, int(self._symbols.searchsorted(symbol)))
        return _Posterior(self._partitions, self._rows, child) if isinstance(child, int) else child


def _unwind(prefix: _Prefix) -> list[int]:
    symbols = []
    while prefix:
        prefix, symbol = prefix
        symbols.append(symbol)
    return symbols[::-1]


def _enlarged(array: np.ndarray, rows: int, columns: int) -> np.ndarray:
    larger = np.zeros((len(array) + rows, array.shape[1] + columns), array.dtype)
    larger[: len(array), : array.shape[1]] = array
    return larger
