"""Exact minimum-entropy coupling of two small marginals, by branch and bound.

Entropy is concave, so some optimal coupling is a vertex of the transport polytope: a forest whose
nodes are the masses and whose edges are the cells. Count rows as positive and columns as negative.
The cell that joins a subtree to its parent then holds the subtree's net mass, whatever its shape.

So the search is over *groups*: sets of nodes, as bit masks, that form subtrees of one parent. A
group branches by choosing a root or by splitting in two, and is dropped when the profile bound
shows that it cannot match the greedy coupling. Each group is solved once, which keeps the work for
N masses under 3**N steps even where ties leave the bound nothing to cut.
"""

from collections.abc import Iterator
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, Ints, entropy, kernel, log2
from mcg._utils.errors import McgError
from mcg.coupling._greedy import SparseCoupling, as_coupling, as_marginals, greedy_pair

_MAX_MASSES = 20  # In both marginals together. Each table has an entry for every subset of them.
_UNIT = 2.0**-62  # The search counts mass in whole units, so the sign of a net mass is exact.
_NEGLIGIBLE = 2.0**-50  # Wherever a mass this small goes, it moves the entropy by under 1e-13 bits.
_SLACK = 1e-8  # In bits. Rounding must not cut the greedy coupling off when it is the optimum.
_TIE = 1e-14  # In bits. A cost this close to its bound has met it.


@overload
def exact_mec(*marginals: ArrayLike, sparse: Literal[False] = False) -> Floats: ...
@overload
def exact_mec(*marginals: ArrayLike, sparse: Literal[True]) -> SparseCoupling: ...
def exact_mec(*marginals: ArrayLike, sparse: bool = False) -> Floats | SparseCoupling:
    """Find a coupling of two small marginals that has the least possible joint entropy.

    The problem is NP-hard, so the marginals may hold at most 20 positive masses between them, as in
    10 by 10 or 4 by 16. Zeros do not count. The entropy is the least to within 1e-10 bits.

    Args:
        *marginals: Two distributions, of shapes (n1,) and (n2,).
        sparse: Return only the cells that have mass.

    Returns:
        An array of shape (n1, n2), or with `sparse` a dict from index pairs to masses.

    Raises:
        McgError: If there are not two distributions, or they hold too many positive masses.
    """
    if len(marginals) != 2:
        raise McgError(
            f"exact_mec takes two marginals, but got {len(marginals)}; greedy_mec takes any number"
        )
    rows, columns = as_marginals(marginals)
    height, width = np.count_nonzero(rows), np.count_nonzero(columns)
    if height + width > _MAX_MASSES:
        raise McgError(
            f"marginals hold {height} + {width} positive masses, but exact_mec takes at most "
            f"{_MAX_MASSES} in all; use greedy_mec, which is within 0.531 bits of the optimum"
        )
    coupling = dict(sorted(_optimal_cells(rows, columns)))
    cells, masses = np.array(list(coupling)).T, np.array(list(coupling.values()))
    return as_coupling(cells, masses, None if sparse else (len(rows), len(columns)))


def _optimal_cells(rows: Floats, columns: Floats) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield each ((row, column), mass) of an optimal coupling."""
    masses, height = np.concatenate((rows, columns)), len(rows)
    for index in np.flatnonzero((masses > 0.0) & (masses < _NEGLIGIBLE)):
        # Too small to count in units, but every positive mass gets a cell.
        cell = (index, columns.argmax()) if index < height else (rows.argmax(), index - height)
        yield (int(cell[0]), int(cell[1])), masses[index]

    indices = np.flatnonzero(masses >= _NEGLIGIBLE)
    nodes = np.rint(masses[indices] / _UNIT).astype(np.int64) * np.where(indices < height, 1, -1)
    nodes[np.abs(nodes).argmax()] -= nodes.sum()  # The two totals differ by rounding.
    order = np.argsort(np.abs(nodes), kind="stable")
    indices, nodes = indices[order], nodes[order]

    nets = np.zeros(1, np.int64)
    for node in nodes:
        nets = np.concatenate((nets, nets + node))
    greedy = entropy(greedy_pair(masses[:height], masses[height:])[2])
    choices = np.zeros(len(nets), np.int64)
    _search(nodes, nets, np.zeros(len(nets)), np.zeros(len(nets)), choices, greedy + _SLACK)

    for child, parent, subtree in _edges(choices, len(nets) - 1, 0):
        row, column = sorted((int(indices[child]), int(indices[parent])))
        mass = abs(nets[subtree]) * _UNIT
        # Drop rounding error, as in 0.1 + 0.2 - 0.3, unless it is a real share of a tiny mass.
        if mass > min(_NEGLIGIBLE, masses[row] / 1024, masses[column] / 1024):
            yield (row, column - height), mass


def _edges(choices: Ints, group: int, parent: int) -> Iterator[tuple[int, int, int]]:
    """Yield (root, parent, subtree) for each subtree in a solved group.

    A whole tree has no net mass, so the parent that it is given does not matter.
    """
    if group == 0:
        return
    choice = int(choices[group])
    if choice > 0:
        yield from _edges(choices, choice, parent)
        yield from _edges(choices, group ^ choice, parent)
    else:
        root = -choice
        yield root, parent, group
        yield from _edges(choices, group ^ (1 << root), root)


@kernel
def _search(
    nodes: Ints, nets: Ints, lower_bounds: Floats, costs: Floats, choices: Ints, upper_bound: float
) -> None:
    """Solve, from the smallest up, each group that may be in a coupling under `upper_bound`.

    The caller allocates the tables, because allocation is slow to compile.

    Args:
        nodes: Signed masses in units, of shape (N,), ascending in magnitude.
        nets: Each group's net mass in units, of shape (2**N,) like the tables below.
        lower_bounds: Receives a lower bound on each group's cost.
        costs: Receives the entropy in bits of each group's cells, those to its parent included,
            or infinity if it is dropped. Starts as zeros.
        choices: Receives one part of each group's best split, or minus the index of its best root.
        upper_bound: The entropy in bits of a known coupling.
    """
    everything = len(nets) - 1
    for group in range(1, everything + 1):
        lower_bounds[group] = _profile_bound(nodes, group, nets[group])
    for group in range(1, everything + 1):
        costs[group] = np.inf
        net = nets[group]
        has_parent = net == 0
        for node in range(len(nodes)):
            has_parent |= not group >> node & 1 and _within(-net, nodes[node])
        edge = abs(net) * _UNIT * _surprisal(net)
        # The other nodes' bound counts the edge between them and this group too.
        best = upper_bound - (lower_bounds[everything ^ group] - edge)
        if not has_parent or lower_bounds[group] >= best:
            continue

        for node in range(len(nodes)):
            if group >> node & 1 and _within(net, nodes[node]):
                cost = edge + costs[group ^ (1 << node)]
                if cost < best:
                    costs[group] = best = cost
                    choices[group] = -node

        # Leaving one node out of `part` tries each split once rather than twice.
        part = others = group & (group - 1)
        enough = lower_bounds[group] + _TIE
        while part and best > enough:
            cost = costs[part] + costs[group ^ part]
            if cost < best and _within(nets[part], net):
                costs[group] = best = cost
                choices[group] = part
            part = (part - 1) & others


@kernel
def _profile_bound(nodes: Ints, group: int, net: int) -> float:
    """Return `entropy_lower_bound` of a group, with one more mass that stands for its parent."""
    parent = -net
    node = row_end = column_end = 0
    bits = 0.0
    while group >> node or parent:
        if group >> node and not group >> node & 1:
            node += 1
            continue
        if parent and (not group >> node or abs(parent) <= abs(nodes[node])):
            mass, parent = parent, 0
        else:
            mass = nodes[node]
            node += 1
        reach = max(row_end, column_end)
        row_end += max(mass, 0)
        column_end += max(-mass, 0)
        bits += (max(row_end, column_end) - reach) * _UNIT * _surprisal(mass)
    return bits


@kernel
def _surprisal(units: int) -> float:
    return -log2(abs(units) * _UNIT) if units else 0.0


@kernel
def _within(part: int, whole: int) -> bool:
    """Tell whether `part` lies between zero and `whole`, which may have either sign."""
    return 0 <= part <= whole or whole <= part <= 0
