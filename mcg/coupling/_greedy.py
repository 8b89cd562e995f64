"""Greedy minimum-entropy coupling (Kocaoglu et al., 2017).

Take the largest remaining mass of each marginal, give their cell the least of those masses, and
repeat until none is left. The true optimum is NP-hard to find, and for two marginals this is within
0.531 bits of it (Compton et al., 2023). Every step of iterative coupling uses it. The profile
bound of the same paper is cheap too, and certifies how close a coupling is to the best.
"""

from typing import Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, Ints, inline_kernel, kernel
from mcg._utils.errors import McgError
from mcg.coupling._sources import as_distribution

SparseCoupling = dict[tuple[int, ...], float]
"""The mass of each cell that has any, by its index in each marginal."""

_MAX_DENSE_CELLS = 2**29  # 4 GiB of float64.
ROUNDING = 2.0**-40  # A remainder this far below its mass is rounding error.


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


def entropy_lower_bound(*marginals: ArrayLike) -> float:
    """Return a joint entropy that no coupling of the marginals can go below.

    Lay each marginal's masses along (0, 1] in ascending order, and at each x take the least of the
    masses that cover x. The bound is the integral of log2(1 / that mass). It is at least the
    entropy of every marginal, and a coupling's entropy minus the bound is the most by which that
    coupling can miss the optimum. With N masses in all, it takes O(N log N) time.

    Args:
        *marginals: Distributions of shapes (n1,), (n2,) and so on.

    Returns:
        The bound in bits.
    """
    ascending = [np.sort(row[row > 0.0]) for row in as_marginals(marginals)]
    masses = np.concatenate(ascending)
    ends = np.concatenate([np.cumsum(row) for row in ascending])
    order = np.argsort(masses, kind="stable")
    # From the least mass up, each one claims whatever it covers beyond the reach of those before.
    widths = np.diff(np.maximum.accumulate(ends[order]), prepend=0.0)
    return max(0.0, -float(np.sum(widths * np.log2(masses[order]))))


class Queue(NamedTuple):
    """A priority queue of one marginal's remaining masses. Ties go to the lower index.

    It fills its own slice of the arrays `keys` (the remainders) and `items` (their indices): a
    max-heap at the start, and a falling run at the end. Most posteriors are nearly sorted, so that
    the heap stays small. The largest remainder is held here, and not in the arrays.
    """

    key: float  # The largest remainder, or 0 if the queue is empty.
    item: int  # That remainder's index in the marginal, or `first_item` if the queue is empty.
    first_item: int  # The index of the marginal's largest mass.
    start: int  # Where the heap starts in the arrays.
    heap_size: int
    run: int  # Where the rest of the falling run starts.
    stop: int  # Where that run ends.


@inline_kernel
def open_queue(keys: Floats, items: Ints, masses: Floats, start: int) -> Queue:
    """Lay out masses, of which at least one is positive, from `start` on."""
    stop = start + len(masses)
    size, run, head = 0, stop, 0.0
    for item in range(len(masses) - 1, -1, -1):
        mass = masses[item]
        if mass > 0.0 and mass >= head:
            run, head = run - 1, mass
            keys[run], items[run] = mass, item
        elif mass > 0.0:
            keys[start + size], items[start + size] = mass, item
            size += 1
    for index in range(size // 2 - 1, -1, -1):
        _sift_down(keys, items, start, size, index, keys[start + index], items[start + index])
    return Queue(head, items[run], items[run], start, size, run + 1, stop)


@inline_kernel
def take(keys: Floats, items: Ints, queue: Queue, mass: float, whole: float) -> Queue:
    """Take `mass` from the largest remainder, which was `whole` at first."""
    key, item, first_item, start, size, run, stop = queue
    key -= mass
    if key <= ROUNDING * whole:
        key, item = 0.0, first_item
    if run < stop and not (size and _precedes(keys[start], items[start], keys[run], items[run])):
        if _precedes(keys[run], items[run], key, item):
            next_key, next_item = keys[run], items[run]
            if key:
                _sift_up(keys, items, start, size, key, item)
                size += 1
            key, item, run = next_key, next_item, run + 1
    elif size and _precedes(keys[start], items[start], key, item):
        next_key, next_item = keys[start], items[start]
        if not key:
            size -= 1
            key, item = keys[start + size], items[start + size]
        _sift_down(keys, items, start, size, 0, key, item)
        key, item = next_key, next_item
    return Queue(key, item, first_item, start, size, run, stop)


@inline_kernel
def _sift_up(keys: Floats, items: Ints, start: int, index: int, key: float, item: int) -> None:
    """Put (key, item) into the heap at `index`, or as far above as it belongs."""
    while index:
        parent = start + (index - 1) // 2
        if not _precedes(key, item, keys[parent], items[parent]):
            break
        keys[start + index], items[start + index] = keys[parent], items[parent]
        index = parent - start
    keys[start + index], items[start + index] = key, item


@inline_kernel
def _sift_down(
    keys: Floats, items: Ints, start: int, size: int, index: int, key: float, item: int
) -> None:
    """Put (key, item) into the heap at `index`, or as far below as it belongs."""
    while 2 * index + 1 < size:
        child = start + 2 * index + 1
        if 2 * index + 2 < size:
            child += _precedes(keys[child + 1], items[child + 1], keys[child], items[child])
        if not _precedes(keys[child], items[child], key, item):
            break
        keys[start + index], items[start + index] = keys[child], items[child]
        index = child - start
    keys[start + index], items[start + index] = key, item


@inline_kernel
def _precedes(key: float, item: int, other_key: float, other_item: int) -> bool:
    # Bitwise operators, because these comparisons defeat the branch predictor.
    return (key > other_key) | ((key == other_key) & (item < other_item))
