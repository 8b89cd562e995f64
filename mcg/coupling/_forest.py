"""Many ARIMEC receivers in arrays, so that one kernel can run them all.

Each has a prefix tree, which `_arimec`'s own kernels search and update in the same order as for a
single receiver, so the bits are the same. A kernel cannot call a language model. So a receiver that
needs another node of the prior stops, says which, and goes on once it has been supplied.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._portable import Floats, Ints, inline_kernel, kernel, total
from mcg.coupling._arimec import (
    FIELDS,
    NO_NODE,
    NONE,
    PARENT,
    PARENT_SLOT,
    SEARCH_ONLY,
    START,
    STOP,
    _neighbour,
    advance,
    attach,
    refresh,
)
from mcg.coupling._sources import LIKELIEST

# What a receiver's call comes to.
READY = 0  # It is ready for the next symbol.
WAITING = 1  # It needs the prior after `paths[tree, : wanted_depth(tree)]`, and then the same call.
CERTAIN = 2  # No further symbol can change its guess.
MISLED = 3  # It has ruled its true message out.
FAILED = 4  # It has run out of room.

# The columns of `Forest.cursors`.
_COUNT = 0  # How many nodes the tree has.
_WORKING = 1  # The node whose partition is current.
_WANTED_PARENT = 2  # Where the next node goes, or `NONE` if none is needed.
_WANTED_SLOT = 3
_WANTED_DEPTH = 4
_EXPLORED = 5  # The count when the guess was asked for, or zero before then.

_NODES_A_LEVEL = 8  # The room at each depth. A node is explored only with half of the posterior.
_LEAVES = 32  # The room for whole messages.
_MAX_MASSES = 2**25  # Over all trees.


class Forest(NamedTuple):
    """Receivers of messages of one length. Most arrays have a row for each receiver's tree.

    Attributes:
        masses: The nodes' partitions end to end, as in `ExploredTree`.
        symbols: The symbol that each slot of `masses` stands for.
        nodes: As in `ExploredTree`.
        depths: Of each node.
        cursors: Its columns are named above.
        paths: A guess, or the prefix whose node is wanted. Shape (trees, length).
        prior_symbols: Nodes of the prior, padded with -1. A factored prior has a row for each
            depth. Any other has one for each tree, which `supply` fills.
        prior_masses: Their probabilities, padded with zeros.
        is_supplied: Whether a tree's row holds the node that it wants.
        is_factored: Whether the rows are by depth.
        max_blocks: The most that a partition has.
    """

    masses: Floats
    symbols: NDArray[np.int32]
    nodes: Ints
    depths: Ints
    cursors: Ints
    paths: Ints
    prior_symbols: Ints
    prior_masses: Floats
    is_supplied: NDArray[np.bool_]
    is_factored: bool
    max_blocks: int

    def wanted_prefix(self, tree: int) -> list[int]:
        """Return the prefix after which a waiting receiver needs the prior."""
        return self.paths[tree, : self.cursors.item(tree, _WANTED_DEPTH)].tolist()

    def supply(self, row: int, symbols: Ints, masses: Floats) -> None:
        """Give a node of the prior, as ascending symbols and their probabilities."""
        count = len(symbols)
        self.prior_symbols[row, :count], self.prior_masses[row, :count] = symbols, masses
        self.prior_symbols[row, count:], self.prior_masses[row, count:] = -1, 0.0
        self.is_supplied[row] = True


def make_forest(
    trees: int, length: int, branching: int, components: Sequence[Floats] | None
) -> Forest | None:
    """Make receivers, unless they are too large. `components` are those of a factored prior."""
    inner = 1 + _NODES_A_LEVEL * (length - 1)
    room = inner * (branching + 2) + 2 * _LEAVES
    if trees * room > _MAX_MASSES:
        return None
    rows = length if components else trees
    forest = Forest(
        np.zeros((trees, room)),
        np.zeros((trees, room), np.int32),
        np.zeros((trees, inner + _LEAVES, FIELDS), np.int64),
        np.zeros((trees, inner + _LEAVES), np.int64),
        np.zeros((trees, _EXPLORED + 1), np.int64),
        np.zeros((trees, length), np.int64),
        np.zeros((rows, branching), np.int64),
        np.zeros((rows, branching)),
        np.zeros(rows, bool),
        bool(components),
        branching + 1,
    )
    for depth, masses in enumerate(components or ()):
        forest.supply(depth, np.arange(len(masses)), masses)
    return forest


@inline_kernel
def start_tree(forest: Forest, tree: int) -> None:
    """Take a receiver back to the prior."""
    cursor = forest.cursors[tree]
    cursor[_COUNT] = cursor[_WORKING] = cursor[_WANTED_SLOT] = cursor[_EXPLORED] = 0
    cursor[_WANTED_PARENT] = NO_NODE


@kernel
def observe_in_tree(
    forest: Forest,
    tree: int,
    channel: Floats,
    symbol: int,
    floor: float,
    weights: Floats,
    message: Ints,
) -> int:
    """Update one receiver on a step that is possible, and return what that comes to.

    The step is given as to `couple_round`. After `WAITING`, `channel` must be given again as that
    has left it. Given the true `message`, and not an empty one, it tells when it is `MISLED`.
    """
    cursor, masses, nodes = forest.cursors[tree], forest.masses[tree], forest.nodes[tree]
    finished = False
    while not finished:
        status = _grow(forest, tree, message)
        if status != READY:
            return status
        found, outcome, likelihood, finished = advance(
            masses, nodes, cursor[_WORKING], forest.max_blocks, 0.5, True, False,
            channel, len(message) > 0, symbol, LIKELIEST, not len(weights), floor, weights,
        )  # fmt: skip
        cursor[_WORKING], _, _, cursor[_WANTED_PARENT], cursor[_WANTED_SLOT] = found
        if outcome == SEARCH_ONLY:
            finished = False
        elif likelihood == 0.0:
            return MISLED

    node, blocks = cursor[_WORKING], 0
    for slot in range(nodes[node, START], nodes[node, STOP]):
        blocks += masses[slot] > 0.0
    is_last = forest.depths[tree, node] >= forest.paths.shape[1] - 1
    return CERTAIN if is_last and blocks == 1 and masses[nodes[node, START]] == 0.0 else READY


@kernel
def guess_in_tree(forest: Forest, tree: int, message: Ints) -> int:
    """Write what `belief().draw(None)` gives into `paths`. No symbol may follow."""
    cursor, masses, nodes = forest.cursors[tree], forest.masses[tree], forest.nodes[tree]
    while True:
        status = _grow(forest, tree, message)
        if status != READY:
            return status
        node = cursor[_WORKING]
        row = masses[nodes[node, START] : nodes[node, STOP]]
        if not cursor[_EXPLORED] and row[0] > 0.0:  # Go up to the prefix that is certain.
            parent = cursor[_WORKING] = nodes[node, PARENT]
            above = masses[nodes[parent, START] : nodes[parent, STOP]]
            refresh(above, nodes[node, PARENT_SLOT], row, 0)
            continue
        cursor[_EXPLORED] = cursor[_EXPLORED] or cursor[_COUNT]
        depth = forest.depths[tree, node]
        if depth == forest.paths.shape[1]:
            _write_path(forest, tree, nodes[node, PARENT], nodes[node, PARENT_SLOT])
            return CERTAIN
        # A belief scales an explored node's masses, which can round two of them to a tie.
        scale, best = total(row[1:]) if node < cursor[_EXPLORED] else 1.0, 1
        for slot in range(2, len(row)):
            best = slot if row[slot] / scale > row[best] / scale else best
        if depth == forest.paths.shape[1] - 1:
            _write_path(forest, tree, node, best)
            return CERTAIN
        child = _neighbour(nodes, node, best)
        if child >= 0:
            cursor[_WORKING] = child
        else:
            cursor[_WANTED_PARENT], cursor[_WANTED_SLOT] = node, best


@kernel
def _grow(forest: Forest, tree: int, message: Ints) -> int:
    """Add the node that is wanted, if one is."""
    cursor, nodes = forest.cursors[tree], forest.nodes[tree]
    node, parent, slot = cursor[_COUNT], cursor[_WANTED_PARENT], cursor[_WANTED_SLOT]
    if parent == NONE:
        return READY
    depth = forest.depths[tree, parent] + 1 if node else 0
    is_leaf, row = depth == forest.paths.shape[1], depth if forest.is_factored else tree
    width, start = 0 if is_leaf else forest.max_blocks - 1, nodes[node - 1, STOP] if node else 0
    if node == len(nodes) or start + width + 2 > forest.masses.shape[1]:
        return FAILED
    if is_leaf:
        row = 0
    elif not forest.is_supplied[row]:
        _write_path(forest, tree, parent, slot)
        cursor[_WANTED_DEPTH] = depth
        return WAITING
    elif not forest.is_factored:
        forest.is_supplied[row] = False

    prior, place = forest.prior_masses[row, :width], NONE if is_leaf else width
    for index in range(width):
        symbol = forest.prior_symbols[row, index]
        place = index if len(message) and symbol == message[depth] else place
        if prior[index] > 0.0:
            start += 1
            forest.symbols[tree, start] = symbol
    attach(forest.masses[tree], nodes, node, parent, slot, prior, place)
    forest.depths[tree, node] = depth
    cursor[_COUNT], cursor[_WANTED_PARENT] = node + 1, NONE
    return READY


@inline_kernel
def _write_path(forest: Forest, tree: int, node: int, slot: int) -> None:
    """Write the symbols that lead through a node's slot into `paths`."""
    nodes = forest.nodes[tree]
    while node != NO_NODE:
        symbol = forest.symbols[tree, nodes[node, START] + slot]
        forest.paths[tree, forest.depths[tree, node]] = symbol
        node, slot = nodes[node, PARENT], nodes[node, PARENT_SLOT]
