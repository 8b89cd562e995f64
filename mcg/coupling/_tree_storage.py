"""The explored part of a prefix tree: its compiled arrays, and what only Python can hold.

A long message explores many nodes, and soon rules most of them out. So whenever the arrays have
doubled, the nodes that still have mass are copied to the front and the others are dropped, as in a
compacting garbage collector. Memory then follows the posterior's spread, not the message's length.
"""

from dataclasses import dataclass

import numpy as np

from mcg._portable import Floats, Ints
from mcg.coupling import _tree_search as search
from mcg.coupling._source import Source
from mcg.coupling._tree_search import (
    FIRST_CHILD,
    NEXT_SIBLING,
    NO_NODE,
    NONE,
    PARENT,
    PARENT_SLOT,
    START,
    STOP,
    UNEXPLORED,
)

_FIRST_NODES = 256  # The rows that `nodes` starts with.
_FIRST_MASSES = 2**15  # The length that `masses` starts with.

# A linked list of (shorter prefix, last symbol). It outlives the node's ancestors.
_Prefix = tuple["_Prefix", int] | None


@dataclass(slots=True)
class _Node:
    """What a node has beyond its row of integers."""

    source: Source
    prefix: _Prefix
    depth: int
    symbols: Ints | None  # Of the children with mass, shape (children,). None if all have some.
    serial: int  # An id that outlasts renumbering.


class ExploredTree:
    """Takes one number for each child of each node that the posterior has not ruled out.

    Attributes:
        masses: The nodes' partitions end to end, as in `_tree_search`. Shape (capacity,).
        nodes: Shape (capacity, fields), likewise.
        details: The rest of each node.
        working: The node whose partition is current.
        expansions: How many nodes the prior was asked about.
    """

    def __init__(self, root: Source, message: list[int]) -> None:
        self.masses = np.empty(_FIRST_MASSES)
        self.nodes = np.empty((_FIRST_NODES, search.FIELDS), np.int64)
        self.details: list[_Node] = []
        self.working = 0
        self.expansions = 0
        self._used = 0  # How much of `masses` holds partitions.
        self._next_collection = _FIRST_MASSES // 2
        self._message = message
        self._attach(root, None, 0, NO_NODE, 0)

    def expand(self, parent: int, slot: int) -> None:
        """Explore a child. This may renumber the nodes."""
        above = self.details[parent]
        symbol = slot - 1 if above.symbols is None else above.symbols.item(slot - 1)
        source = above.source.after(symbol)
        self._attach(source, (above.prefix, symbol), above.depth + 1, parent, slot)

    def partition(self, node: int) -> Floats:
        """Return a view of a node's masses."""
        return self.masses[self.nodes.item(node, START) : self.nodes.item(node, STOP)]

    def prefix(self, node: int) -> list[int]:
        """Return the symbols that lead to a node."""
        prefix, symbols = self.details[node].prefix, []
        while prefix:
            prefix, symbol = prefix
            symbols.append(symbol)
        return symbols[::-1]

    def slot_of(self, node: int, symbol: int) -> int:
        """Return the slot of a child that has mass."""
        symbols = self.details[node].symbols
        return 1 + int(symbol if symbols is None else symbols.searchsorted(symbol))

    def child(self, node: int, symbol: int) -> int:
        """Return the child that a symbol with mass leads to, or `UNEXPLORED`."""
        child, slot = self.nodes.item(node, FIRST_CHILD), self.slot_of(node, symbol)
        while child >= 0 and self.nodes.item(child, PARENT_SLOT) != slot:
            child = self.nodes.item(child, NEXT_SIBLING)
        return child

    def _attach(self, source: Source, prefix: _Prefix, depth: int, parent: int, slot: int) -> None:
        symbols, prior = source.sparse_probabilities()
        room = len(prior) + 2
        if self._used > self._next_collection or len(self.details) == len(self.nodes):
            parent = self._collect(parent)
        if self._used + room > len(self.masses):
            self._grow(self._used + room)
        symbol = self._message[depth] if depth < len(self._message) else NONE
        if symbols is not None and symbol != NONE:
            places = np.flatnonzero(symbols == symbol)
            symbol = places.item() if len(places) else len(symbols)
        node = len(self.details)
        children = search.attach(self.masses, self.nodes, node, parent, slot, prior, symbol)
        if children < len(prior):
            # NumPy finds true values many times as fast as it finds floats that are not zero.
            places = np.flatnonzero(prior != 0.0)
            symbols = places if symbols is None else symbols[places]
        self.details.append(_Node(source, prefix, depth, symbols, self.expansions))
        self._used += 1 + (children or 1)
        self.expansions += 1

    def _grow(self, size: int) -> None:
        """Grow in place and by little, since under noise `masses` is most of the memory in use."""
        size += size // 8
        try:
            self.masses.resize(size)
        except ValueError:  # Someone holds a view of it.
            self.masses = np.resize(self.masses, size)

    def _collect(self, tracked: int) -> int:
        """Drop the nodes that are ruled out, and return the new number of the node `tracked`."""
        kept = self._reachable()
        numbers = {old: new for new, old in enumerate(kept)}
        rows = self.nodes[kept]
        if len(kept) < len(self.details):
            masses = np.concatenate(list(map(self.partition, kept)))
            self.masses[: len(masses)], self._used = masses, len(masses)
            _relink(rows, numbers)
        self._next_collection = max(2 * self._used, _FIRST_MASSES // 2)
        self.nodes = np.empty((max(2 * len(kept), _FIRST_NODES), search.FIELDS), np.int64)
        self.nodes[: len(kept)] = rows
        self.details = [self.details[node] for node in kept]
        self.working = numbers[self.working]
        return numbers[tracked]

    def _reachable(self) -> list[int]:
        """Return the nodes that edges with mass join to the working one, parents first."""
        starts, parents, slots = self.nodes[: len(self.details), [START, PARENT, PARENT_SLOT]].T
        node = self.working
        reached = {node}
        while self.masses[starts[node]] > 0.0:
            node = int(parents[node])
            reached.add(node)
        children = np.flatnonzero(parents >= 0)
        children = children[self.masses[starts[parents[children]] + slots[children]] > 0.0]
        for child, parent in zip(children.tolist(), parents[children].tolist(), strict=True):
            if parent in reached:
                reached.add(child)
        return sorted(reached)


def _relink(rows: Ints, numbers: dict[int, int]) -> None:
    """Update the rows of kept nodes for their new `numbers`, with their partitions end to end."""
    sizes = rows[:, STOP] - rows[:, START]
    rows[:, START], rows[:, STOP] = sizes.cumsum() - sizes, sizes.cumsum()
    rows[rows[:, FIRST_CHILD] >= 0, FIRST_CHILD] = UNEXPLORED
    for node, old_parent in enumerate(rows[:, PARENT].tolist()):
        parent = rows[node, PARENT] = numbers.get(old_parent, NO_NODE)
        if parent != NO_NODE:
            rows[node, NEXT_SIBLING] = rows[parent, FIRST_CHILD]
            rows[parent, FIRST_CHILD] = node
