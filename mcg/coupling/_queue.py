"""A priority queue of one marginal's remaining masses, for the greedy coupling.

A queue fills its own slice of the arrays `keys` (the remainders) and `items` (their indices): a
max-heap at the start, and a falling run at the end. Most posteriors are nearly sorted, so that the
heap stays small. Ties go to the lower index.
"""

from typing import NamedTuple

from mcg._portable import Floats, Ints, inline_kernel

ROUNDING = 2.0**-40  # A remainder this far below its mass is rounding error.


class Queue(NamedTuple):
    """Where a queue stands. Its largest remainder is held here, and not in the arrays."""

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
