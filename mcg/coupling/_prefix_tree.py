"""The partition set of autoregressive IMEC (ARIMEC), as in Sokota et al. (2024).

Each node of the messages' prefix tree gives a partition: a block for each next symbol, and one for
all messages that do not have that prefix. So any autoregressive prior can be coupled, such as a
language model, whose components are not independent. This module drives the compiled search in
`_tree_search`, and asks the prior about a node whenever that search needs one more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcg._portable import Floats, total
from mcg.coupling._distribution import ImpossibleMessageError
from mcg.coupling._imec import SequenceIMEC
from mcg.coupling._imec_round import UNKNOWN
from mcg.coupling._source import END, Belief, Source
from mcg.coupling._tree_search import (
    FIRST_CHILD,
    NO_NODE,
    NONE,
    PARENT,
    PARENT_SLOT,
    SEARCH_ONLY,
    START,
    advance,
    refresh,
)
from mcg.coupling._tree_storage import ExploredTree


class PrefixTreePartitions:
    """Explores the tree only where the search asks.

    Args:
        root: The prior.
        branching: The most children that any node has. A smaller figure keeps the coupling
            exact, but the search may then miss the best partition.
        exact_search: Find the best partition of the whole tree, as the paper does. Otherwise the
            prior is asked only about prefixes that have half of the posterior.
        message: A sender's, for `couple`.

    Attributes:
        tree: The nodes that have been explored.
        visits: How many nodes' partitions were evaluated, counting a node once for each choice.
    """

    def __init__(
        self, root: Source, branching: int, exact_search: bool, message: Sequence[int] | None = None
    ) -> None:
        self.tree = ExploredTree(root, [] if message is None else list(map(int, message)))
        self.visits = 0
        self._max_blocks = max(branching, 1) + 1
        self._min_mass = 0.0 if exact_search else 0.5  # Lighter prefixes are not explored.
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
        self, channel: Floats, symbol: int, uniform: float, merge: bool, noise: float
    ) -> tuple[int, float, bool]:
        """Select, couple and update, as `IMEC` does, but in constant time and compiled."""
        if self._has_finished:
            return symbol, 1.0, True
        updates = symbol >= 0 or (symbol == UNKNOWN and not noise)
        searches_after = updates and self._tracks_candidates and self._is_selected
        tree = self.tree
        while True:
            found, outcome, likelihood, finished = advance(
                tree.masses, tree.nodes, tree.working, self._max_blocks, self._min_mass,
                not self._is_selected, searches_after,
                channel, self._has_message, symbol, uniform, merge, noise,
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

    def _search(self) -> None:
        if not self._is_selected:
            self.couple(END, SEARCH_ONLY, 0.0, False, 0.0)


class PrefixTreeIMEC(SequenceIMEC):
    """ARIMEC. The arguments are those of `PrefixTreePartitions` and `SequenceIMEC`."""

    partitions: PrefixTreePartitions

    def __init__(
        self,
        root: Source,
        branching: int,
        exact_search: bool,
        message: Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        partitions = PrefixTreePartitions(root, branching, exact_search, message)
        super().__init__(partitions, message, **options)
        self._couple = partitions.couple  # type: ignore[method-assign]


@dataclass(slots=True, eq=False)
class _Posterior(Source):
    """The posterior below an explored node. Below an unexplored one it is the prior."""

    tree: ExploredTree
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
