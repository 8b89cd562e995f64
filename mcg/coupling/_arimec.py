"""Autoregressive iterative minimum-entropy coupling (ARIMEC), of Sokota et al. (2024).

ARIMEC is IMEC with the prefix tree's partitions. Each node gives one: a block for each next symbol,
and one for all messages that do not have that prefix. So any autoregressive prior can be coupled,
such as a language model. `reference.py` says the same in a page of NumPy. This module is the
paper's efficient implementation, in three parts:

1. `ARIMECSide` is a sender or a receiver. Games run it, and so do the queries of `ARIMEC`.
2. The compiled search, Algorithm 4, looks for the node whose partition has the most entropy. It
   starts at the last choice, the *working node*, and crosses an edge only if enough mass lies
   beyond it to beat the best so far.
3. `ExploredTree` holds the nodes that the prior has been asked about.

Each explored node's partition is a slice of the array `masses`. Slot 0 is the block of messages
that do not extend the node, and the other slots are its children with mass. A leaf has one more
slot, for the message itself. Each node also has a row of the integer array `nodes`.

The posterior is lazy: only the working node's partition is current. In any other, the slots that
face away from the working node are right up to a factor, which is applied when the search walks in.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcg._portable import TINY, Floats, Ints, entropy, inline_kernel, kernel, log2, total
from mcg._utils.errors import McgError
from mcg.coupling._imec import SequenceIMEC
from mcg.coupling._marginals import branching_of
from mcg.coupling._queries import IMPOSSIBLE_X, IterativeCoupling, Scored
from mcg.coupling._round import NO_WEIGHTS, SOFT, UNKNOWN, couple_round
from mcg.coupling._sources import END, Belief, ImpossibleMessageError, Random, Source

# The columns of `nodes`.
START = 0  # Where the node's partition starts in `masses`.
STOP = 1  # Where it ends.
PARENT = 2  # The parent's row, or `NO_NODE` for the root.
PARENT_SLOT = 3  # The node's slot in its parent's partition.
FIRST_CHILD = 4  # The head of a linked list of its explored children, or `NO_NODE` for a leaf.
NEXT_SIBLING = 5  # The next in its parent's list, which ends in `UNEXPLORED`.
MESSAGE_SLOT = 6  # The slot that holds the sender's message, or `NONE` if the prior rules it out.
NEXT_PENDING = 7  # The next node on the search's stack.
ENTRANCE = 8  # The slot through which the search comes in.
FIELDS = 9  # The number of columns.

UNEXPLORED = -1  # In place of a node that exists, and that the prior has not been asked about.
NO_NODE = -2  # In place of a node that does not exist.
NONE = -1  # In place of any other result that is missing.
SEARCH_ONLY = -2  # In place of a symbol, asks `advance` not to couple.

_HEAVY = 1 / 3  # A block of this mass is too large for any of three equally likely symbols.
_PROMISING = 256  # So many of the last nodes that were explored are remembered.
_FIRST_NODES = 256  # The rows that `nodes` starts with.
_FIRST_MASSES = 2**15  # The length that `masses` starts with.

# A linked list of (shorter prefix, last symbol). It outlives the node's ancestors.
_Prefix = tuple["_Prefix", int] | None


class ARIMEC(IterativeCoupling):
    """Autoregressive IMEC: each step searches the prefix tree for a partition of high entropy.

    Args:
        mu: Any marginal.
        nu: Any marginal.
        merge: Couple again within each group of symbols that give the same posterior.
        seed: Fixes the sampling queries. The two sides need not share it.
        exact_search: Search the whole tree, as the paper does. By default `mu` is asked only
            about prefixes with half of the posterior, which takes far fewer calls.
    """

    def __init__(
        self,
        mu: Any,
        nu: Any,
        merge: bool = True,
        seed: int | None = None,
        *,
        exact_search: bool = False,
    ) -> None:
        super().__init__(mu, nu, merge, seed)
        self._exact_search = exact_search

    def sample_y_given_x(self, x: Sequence[int]) -> Scored:
        """Return a random y and log p(y | x)."""
        # Sending explores x, so checking it afterwards spares a call to `mu` for each symbol.
        sender = self._side(x, self._random)
        with suppress(ImpossibleMessageError):
            scored = self._transmit(sender)
            if sender.belief().log_probability(x) > -math.inf:
                return scored
        raise McgError(IMPOSSIBLE_X)

    def _check_mu(self) -> None:
        branching_of(self.mu, "mu")

    def _side(self, x: Sequence[int] | None, random: Random | None = None) -> SequenceIMEC:
        root, branching = self._prior(), branching_of(self.mu, "mu")
        return ARIMECSide(root, branching, self._exact_search, x, merge=self.merge, random=random)


class ARIMECSide(SequenceIMEC):
    """One end of ARIMEC. The arguments are those of `PrefixTreePartitions` and `SequenceIMEC`.

    A whitened message ends in `padding` symbols that say nothing. It is delivered as soon as the
    search explores the rest, which a receiver finds among its `promising` prefixes. Its tree is
    cheap to explore, so the partitions are `fine` wherever merging is impossible.
    """

    partitions: "PrefixTreePartitions"

    def __init__(
        self,
        root: Source,
        branching: int,
        exact_search: bool,
        message: Sequence[int] | None = None,
        padding: int = 0,
        **options: Any,
    ) -> None:
        fine = bool(padding and (options.get("noise") or options.get("soft")))
        partitions = PrefixTreePartitions(root, branching, exact_search, message, fine)
        super().__init__(partitions, message, **options)
        self._couple = partitions.couple  # type: ignore[method-assign]
        self.candidate = partitions.candidate  # type: ignore[method-assign]
        self._tree, self._padding = partitions.tree, padding

    def delivered(self) -> bool:
        if not self._padding:
            return super().delivered()
        self.candidate()  # It searches, as a receiver does after each step.
        return self._tree.unexplored_symbols <= self._padding

    def promising(self) -> Iterator[list[int]]:
        latest = self._tree.latest
        while latest and self._padding:
            yield _symbols_of(latest.pop())


class PrefixTreePartitions:
    """Explores the tree only where the search asks.

    Args:
        root: The prior.
        branching: The most children that any node has. A smaller figure keeps the coupling
            exact, but the search may then miss the best partition.
        exact_search: Find the best partition of the whole tree, as the paper does. Otherwise the
            prior is asked only about prefixes that have half of the posterior.
        message: A sender's, for `couple`.
        fine: Split every heavy block, by exploring it or by its parent's partition. This is not in
            the paper. Without merging, such a block wastes entropy whenever it fits no one symbol.

    Attributes:
        tree: The nodes that have been explored.
        visits: How many nodes' partitions were evaluated, counting a node once for each choice.
    """

    def __init__(
        self,
        root: Source,
        branching: int,
        exact_search: bool,
        message: Sequence[int] | None = None,
        fine: bool = False,
    ) -> None:
        self.tree = ExploredTree(root, [] if message is None else list(map(int, message)))
        self.visits = 0
        self._max_blocks = max(branching, 1) + 1
        # Lighter prefixes are not explored.
        self._min_mass = 0.0 if exact_search else _HEAVY if fine else 0.5
        self._is_fine = fine
        self._has_message = message is not None
        self._is_selected = False  # Whether the working node is the search's current choice.
        self._tracks_candidates = False  # Whoever asks for a candidate asks again after each round.
        self._has_finished = False  # A receiver that is certain has nothing left to do.
        self._candidate = NONE

    def select(self) -> Floats:
        self._search()
        return self.tree.partition(self.tree.working)

    def block_of(self, message: Sequence[int]) -> int:
        node = self.tree.working
        prefix = self.tree.prefix(node)
        if list(message[: len(prefix)]) != prefix:
            return 0
        return self.tree.slot_of(node, message[len(prefix)]) if len(message) > len(prefix) else 1

    def update(self, posterior: Floats) -> None:
        self.select()[:] = posterior
        self._is_selected = False

    def couple(
        self,
        channel: Floats,
        symbol: int,
        uniform: float,
        merge: bool,
        floor: float,
        weights: Floats,
    ) -> tuple[int, float, bool]:
        """Select, couple and update, as `IMEC` does, but in constant time and compiled."""
        if self._has_finished:
            return symbol, 1.0, True
        tree = self.tree
        if self._is_fine and symbol == SOFT and self._mass_outside() > _HEAVY:
            self._is_selected = not len(weights)
            return _couple_with_siblings(
                tree.masses, tree.nodes, tree.working,
                channel, self._has_message, symbol, uniform, floor, weights,
            )  # fmt: skip
        updates = symbol >= UNKNOWN or len(weights) > 0
        searches_after = updates and self._tracks_candidates and self._is_selected
        while True:
            found, outcome, likelihood, finished = advance(
                tree.masses, tree.nodes, tree.working, self._max_blocks, self._min_mass,
                not self._is_selected, searches_after,
                channel, self._has_message, symbol, uniform, merge, floor, weights,
            )  # fmt: skip
            tree.working, candidate, visits, parent, slot = found
            if parent != NONE:  # The search needs a node that is not explored yet.
                tree.expand(parent, slot)
            if parent == NONE or outcome != SEARCH_ONLY:
                break
        if visits and parent == NONE:
            self._candidate = candidate
            self.visits += visits
            if candidate == tree.working and not self._has_message:
                self._has_finished = tree.masses.item(tree.nodes.item(candidate, START)) == 0.0
        if outcome == NONE:
            raise ImpossibleMessageError
        self._is_selected = parent == NONE and (searches_after or not updates)
        return outcome, likelihood, finished

    def candidate(self) -> int | None:
        self._tracks_candidates = True
        if not self._is_selected:  # Each round has searched already, unless it explored.
            self._search()
        return None if self._candidate == NONE else self.tree.details[self._candidate].serial

    def belief(self) -> Belief:
        # Works on copies: a receiver that peeks must keep the same bits as one that does not.
        tree, node = self.tree, self.tree.working
        current = {node: tree.partition(node)}
        while current[node][0] > 0.0:
            parent = tree.nodes.item(node, PARENT)
            current[parent] = tree.partition(parent).copy()
            refresh(current[parent], tree.nodes.item(node, PARENT_SLOT), current[node], 0)
            node = parent
        return Belief(tree.prefix(node), _Posterior(tree, current, node))

    def _mass_outside(self) -> float:
        """Return the first block's mass, which is that of all messages without the prefix."""
        if not self._is_selected:
            self._search()
        tree = self.tree
        return tree.masses.item(tree.nodes.item(tree.working, START))

    def _search(self) -> None:
        if not self._is_selected:
            self.couple(END, SEARCH_ONLY, 0.0, False, 0.0, NO_WEIGHTS)


@dataclass(slots=True, eq=False)
class _Posterior(Source):
    """The posterior below an explored node. Below an unexplored one it is the prior."""

    tree: "ExploredTree"
    current: dict[int, Floats]  # Up-to-date partitions of the working node and its ancestors.
    node: int

    def probabilities(self) -> Floats:
        tree, node = self.tree, self.node
        if tree.nodes.item(node, FIRST_CHILD) == NO_NODE:
            return END
        children = (self.current[node] if node in self.current else tree.partition(node))[1:]
        symbols = tree.details[node].symbols
        if symbols is None:
            return children / total(children)
        masses = np.zeros(symbols[-1] + 1)
        masses[symbols] = children / total(children)
        return masses

    def after(self, symbol: int) -> Source:
        tree, node = self.tree, self.node
        child = tree.child(node, symbol)
        if child < 0:
            return tree.details[node].source.after(symbol)
        return _Posterior(tree, self.current, child)


@kernel
def advance(
    masses: Floats,
    nodes: Ints,
    node: int,
    max_blocks: int,
    min_mass: float,
    searches_before: bool,
    searches_after: bool,
    channel: Floats,
    has_message: bool,
    symbol: int,
    uniform: float,
    merge: bool,
    floor: float,
    weights: Floats,
) -> tuple[tuple[int, int, int, int, int], int, float, bool]:
    """Do `couple_round` on the working `node`, with a search before it, after it, or both.

    It is one kernel because a call from Python costs more than either job.

    Returns:
        The results of the last `_search`, and then of `couple_round`. The symbol is `NONE` if the
        message is impossible, and `SEARCH_ONLY` if a node must be explored before the round.
    """
    found = node, NONE, 0, NONE, NONE
    outcome, likelihood, finished, searches = SEARCH_ONLY, 0.0, True, searches_before
    while True:  # So that the search is compiled only once.
        if searches:
            found = _search(masses, nodes, found[0], max_blocks, min_mass)
        if outcome != SEARCH_ONLY or symbol == SEARCH_ONLY or found[3] != NONE:
            return found, outcome, likelihood, finished
        node = found[0]
        block = nodes[node, MESSAGE_SLOT] if has_message else UNKNOWN
        if has_message and block == NONE:
            return found, NONE, 0.0, True
        blocks = masses[nodes[node, START] : nodes[node, STOP]]
        outcome, likelihood, finished = couple_round(
            blocks, channel, block, symbol, uniform, merge, floor, weights
        )
        searches = searches_after


@kernel
def _couple_with_siblings(
    masses: Floats,
    nodes: Ints,
    node: int,
    channel: Floats,
    has_message: bool,
    symbol: int,
    uniform: float,
    floor: float,
    weights: Floats,
) -> tuple[int, float, bool]:
    """Do `couple_round` on a node's partition, with its first block split as its parent's is."""
    parent, slot = nodes[node, PARENT], nodes[node, PARENT_SLOT]
    own = masses[nodes[node, START] : nodes[node, STOP]]
    above = masses[nodes[parent, START] : nodes[parent, STOP]]
    blocks = np.empty(len(above) + len(own))
    for index in range(len(above)):
        blocks[index] = above[index]
    refresh(blocks[: len(above)], slot, own, 0)
    for index in range(len(own)):
        blocks[len(above) + index] = own[index]
    blocks[slot] = blocks[len(above)] = 0.0  # Each of these two stands for the other partition.
    block = UNKNOWN
    if has_message:
        inside = nodes[node, MESSAGE_SLOT]
        block = len(above) + inside if inside else nodes[parent, MESSAGE_SLOT]
    outcome = couple_round(blocks, channel, block, symbol, uniform, False, floor, weights)
    if len(weights):
        for index in range(len(above)):
            above[index] = blocks[index]
        for index in range(len(own)):
            own[index] = blocks[len(above) + index]
        own[0], above[slot] = total(above), total(own)
    return outcome


@inline_kernel
def _search(
    masses: Floats, nodes: Ints, start: int, max_blocks: int, min_mass: float
) -> tuple[int, int, int, int, int]:
    """Find the explored node whose partition has the most entropy.

    Returns that node; the leaf with most of the posterior, or `NONE`; the number of nodes visited;
    and the node and slot of the heaviest unexplored child that could still do better and has at
    least `min_mass`, or `NONE`.
    """
    best, best_bits, candidate, visits = start, 0.0, NONE, 0
    wanted_node, wanted_slot, wanted_mass = NONE, NONE, 0.0
    too_light = 0.0  # The bound rises with the mass, so whatever is no heavier than this fails it.
    pending = start
    nodes[start, NEXT_PENDING] = nodes[start, ENTRANCE] = NONE
    while pending != NONE:
        node, pending = pending, nodes[pending, NEXT_PENDING]
        row = masses[nodes[node, START] : nodes[node, STOP]]
        entrance = nodes[node, ENTRANCE]
        bits = entropy(row)
        visits += 1
        if bits > best_bits or best_bits == 0.0:
            best, best_bits = node, bits
        for slot in range(len(row)):
            mass = row[slot]
            if mass <= too_light or slot == entrance:
                continue
            if not _can_beat(mass, max_blocks, best_bits):
                too_light = mass
                continue
            beyond = _neighbour(nodes, node, slot)
            if beyond == NO_NODE:
                candidate = node if mass > 0.5 else candidate
            elif beyond != UNEXPLORED:
                back = nodes[node, PARENT_SLOT] if slot == 0 else 0
                refresh(masses[nodes[beyond, START] : nodes[beyond, STOP]], back, row, slot)
                nodes[beyond, NEXT_PENDING], nodes[beyond, ENTRANCE] = pending, back
                pending = beyond
            elif mass > wanted_mass:
                wanted_node, wanted_slot, wanted_mass = node, slot, mass
    if wanted_mass < min_mass or not _can_beat(wanted_mass, max_blocks, best_bits):
        wanted_node = NONE
    return best, candidate, visits, wanted_node, wanted_slot


@inline_kernel
def _neighbour(nodes: Ints, node: int, slot: int) -> int:
    """Return the node beyond a slot, or `UNEXPLORED`, or `NO_NODE`."""
    other = nodes[node, FIRST_CHILD if slot else PARENT]
    while slot and other >= 0 and nodes[other, PARENT_SLOT] != slot:
        other = nodes[other, NEXT_SIBLING]
    return other


@inline_kernel
def _can_beat(mass: float, max_blocks: int, best_bits: float) -> bool:
    """Say whether a partition beyond an edge with `mass` could have more than `best_bits`.

    All that is left behind is one block there, so at best `mass` spreads evenly over the others.
    This is the paper's proposition. Its Algorithm 4 passes the wrong side to the bound.
    """
    if mass >= 0.5 or mass == 0.0:
        return mass > 0.0
    behind = 1.0 - mass
    return mass * log2((max_blocks - 1) / mass) - behind * log2(behind) > best_bits


@inline_kernel
def refresh(stale: Floats, back: int, current: Floats, forth: int) -> None:
    """Update a partition from its neighbour's. Slots `back` and `forth` face each other."""
    stale[back] = behind = 0.0
    # Summed, because 1 - current[forth] would lose rare messages.
    for slot in range(len(current)):
        behind += current[slot] if slot != forth else 0.0
    scale = current[forth] / total(stale)
    for slot in range(len(stale)):
        stale[slot] = max(stale[slot] * scale, TINY) if stale[slot] > 0.0 else 0.0
    stale[back] = behind


@inline_kernel
def attach(
    masses: Floats,
    nodes: Ints,
    node: int,
    parent: int,
    parent_slot: int,
    probabilities: Floats,
    message_symbol: int,
) -> int:
    """Write a node's prior after that of `node - 1`, and return its number of children.

    `masses` must have room for `probabilities` and two more. `message_symbol` is the message's
    symbol at this depth, or `NONE` if it has ended.
    """
    start = nodes[node - 1, STOP] if node else 0
    masses[start], masses[start + 1] = 0.0, 1.0
    children, message_slot = 0, NONE
    for symbol in range(len(probabilities)):
        mass = probabilities[symbol]
        if mass > 0.0:
            children += 1
            masses[start + children] = max(mass, TINY)
            message_slot = children if symbol == message_symbol else message_slot
    row = nodes[node]
    row[START], row[STOP], row[FIRST_CHILD] = start, start + 1 + children, UNEXPLORED
    if not children:
        row[STOP], row[FIRST_CHILD] = start + 2, NO_NODE
        message_slot = 1 if message_symbol == NONE else NONE
    row[PARENT], row[PARENT_SLOT], row[MESSAGE_SLOT] = parent, parent_slot, message_slot
    if parent != NO_NODE:
        row[NEXT_SIBLING], nodes[parent, FIRST_CHILD] = nodes[parent, FIRST_CHILD], node
        if nodes[parent, MESSAGE_SLOT] != parent_slot:
            row[MESSAGE_SLOT] = 0
    return children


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

    A long message explores many nodes, and soon rules most of them out. So whenever the arrays have
    doubled, the nodes that still have mass are copied to the front, as in a compacting garbage
    collector. Memory then follows the posterior's spread, not the message's length.

    Attributes:
        masses: The nodes' partitions end to end. Shape (capacity,).
        nodes: Shape (capacity, fields).
        details: The rest of each node.
        working: The node whose partition is current.
        expansions: How many nodes the prior was asked about.
        latest: The prefixes of the last of those.
        unexplored_symbols: How many of the message's symbols lie beyond the explored nodes.
    """

    def __init__(self, root: Source, message: list[int]) -> None:
        self.masses = np.empty(_FIRST_MASSES)
        self.nodes = np.empty((_FIRST_NODES, FIELDS), np.int64)
        self.details: list[_Node] = []
        self.working = 0
        self.expansions = 0
        self.latest: deque[_Prefix] = deque(maxlen=_PROMISING)
        self.unexplored_symbols = len(message)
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
        return _symbols_of(self.details[node].prefix)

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
        children = attach(self.masses, self.nodes, node, parent, slot, prior, symbol)
        if children < len(prior):
            # NumPy finds true values many times as fast as it finds floats that are not zero.
            places = np.flatnonzero(prior != 0.0)
            symbols = places if symbols is None else symbols[places]
        self.details.append(_Node(source, prefix, depth, symbols, self.expansions))
        self._used += 1 + (children or 1)
        self.expansions += 1
        self.latest.append(prefix)
        if self.nodes.item(node, MESSAGE_SLOT) > 0:
            self.unexplored_symbols = len(self._message) - depth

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
        self.nodes = np.empty((max(2 * len(kept), _FIRST_NODES), FIELDS), np.int64)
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


def _symbols_of(prefix: _Prefix) -> list[int]:
    symbols = []
    while prefix:
        prefix, symbol = prefix
        symbols.append(symbol)
    return symbols[::-1]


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
