"""Greedy minimum-entropy coupling (Kocaoglu et al., 2017).

Take the largest remaining mass of each marginal, give their cell the least of those masses, and
repeat until none is left. The true optimum is NP-hard to find, and for two marginals this is within
0.531 bits of it (Compton et al., 2023). Every step of iterative coupling uses it.
"""

from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, Ints, kernel
from mcg._utils.errors import McgError
from mcg.coupling._distribution import as_distribution
from mcg.coupling._queue import open_queue, take

SparseCoupling = dict[tuple[int, ...], float]
"""The mass of each cell that has any, by its index in each marginal."""

_MAX_DENSE_CELLS = 2**29  # 4 GiB of float64.


@overload
def greedy_mec(*marginals: ArrayLike, sparse: Literal[False] = False) -> Floats: ...
@overload
def greedy_mec(*marginals: ArrayLike, sparse: Literal[True]) -> SparseCoupling: ...
def greedy_mec(*marginals: ArrayLike, sparse: bool = False) -> Floats | SparseCoupling:
    """Couple marginals by matching their largest remaining masses, again and again.

    For two marginals the joint entropy is within 0.531 bits of the least possible. With N masses
    in all, it takes O(N log N) time, and O(N) memory when sparse. Ties go to the lower index.

    Args:
        *marginals: Distributions of shapes (n1,), (n2,) and so on.
        sparse: Return only the cells that have mass.

    Returns:
        An array of shape (n1, n2, ...), or with `sparse` a dict from index tuples to masses.
    """
    distributions = as_marginals(marginals)
    shape = tuple(map(len, distributions))
    if not sparse and np.prod(shape, dtype=float) > _MAX_DENSE_CELLS:
        raise McgError(f"a dense coupling of shape {shape} needs over 4 GiB; pass sparse=True")
    cells, masses = greedy_cells(np.concatenate(distributions), np.cumsum((0, *shape)))
    return as_coupling(cells, masses, None if sparse else shape)


def as_marginals(marginals: tuple[ArrayLike, ...]) -> list[Floats]:
    """Check positional marginals, naming a bad one by its index."""
    if not marginals:
        raise McgError("marginals is empty; give at least one distribution")
    return [as_distribution(row, f"marginals[{index}]") for index, row in enumerate(marginals)]


def as_coupling(
    cells: Ints, masses: Floats, shape: tuple[int, ...] | None
) -> Floats | SparseCoupling:
    """Lay out distinct cells, of shape (marginals, count), as an array, or as a dict."""
    if shape is None:
        return dict(zip(zip(*cells.tolist(), strict=True), masses.tolist(), strict=True))
    joint = np.zeros(shape)
    joint[tuple(cells)] = masses
    return joint


@kernel
def greedy_cells(masses: Floats, bounds: Ints) -> tuple[Ints, Floats]:
    """Couple the marginals `masses[bounds[i]:bounds[i + 1]]`.

    Returns the cells' indices, of shape (marginals, count), and their masses, of shape (count,).
    Every positive mass gets a cell, however small: what rounding leaves without a partner goes
    with the largest mass of each spent marginal.
    """
    keys, items = np.empty(len(masses)), np.empty(len(masses), np.int64)
    sides = [
        open_queue(keys, items, masses[bounds[side] : bounds[side + 1]], bounds[side])
        for side in range(len(bounds) - 1)
    ]
    cells, cell_masses = np.empty((len(sides), len(masses)), np.int64), np.empty(len(masses))
    count = 0
    while True:
        mass, live, untouched = np.inf, 0, False
        for side, queue in enumerate(sides):
            cells[side, count] = queue.item
            if queue.key:
                mass, live = min(mass, queue.key), live + 1
                untouched |= queue.key == masses[queue.start + queue.item]
        if not live:
            return cells[:, :count], cell_masses[:count]
        for side, queue in enumerate(sides):
            sides[side] = take(keys, items, queue, mass, masses[queue.start + queue.item])
        cell_masses[count] = mass
        # A remainder without a partner is rounding error, unless it is a whole mass.
        count += live == len(sides) or untouched


@kernel
def greedy_pair(first: Floats, second: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and masses that `greedy_cells` gives for two marginals.

    Every step of IMEC comes here. With the two queues in registers it takes half the time.
    """
    capacity = len(first) + len(second)
    # Two allocations serve five arrays, since allocating costs as much as a small coupling does.
    floats, ints = np.empty(2 * capacity), np.empty(3 * capacity, np.int64)
    keys, masses = floats[:capacity], floats[capacity:]
    items, rows, columns = ints[:capacity], ints[capacity : 2 * capacity], ints[2 * capacity :]
    row, column = open_queue(keys, items, first, 0), open_queue(keys, items, second, len(first))
    count = 0
    while row.key or column.key:
        both = row.key > 0.0 and column.key > 0.0
        mass = min(row.key, column.key) if both else max(row.key, column.key)
        rows[count], columns[count], masses[count] = row.item, column.item, mass
        whole_row, whole_column = first[row.item], second[column.item]
        count += both or row.key == whole_row or column.key == whole_column
        row = take(keys, items, row, mass, whole_row)
        column = take(keys, items, column, mass, whole_column)
    return rows[:count], columns[:count], masses[:count]
