"""A round of IMEC for a large partition whose heaviest blocks tie, as under a uniform prior.

The greedy coupling takes tied blocks in order, and gives each whole to the symbol with the most
mass left. With few symbols that needs no queue and no list of cells, and is several times as fast.
The result has the same bits as `couple_round` gives without noise.
"""

import numpy as np
from numpy.typing import NDArray

from mcg._portable import TINY, Floats, Ints, inline_kernel, kernel, total
from mcg.coupling._imec_round import UNKNOWN
from mcg.coupling._queue import ROUNDING, open_queue, take
from mcg.coupling._source import pick

MIN_BLOCKS = 512
"""Fewer blocks than this are coupled as quickly by `couple_round`."""
MAX_SYMBOLS = 4
"""A channel may have this many symbols, since each one's remainder is a variable of its own."""


@kernel
def couple_tied_round(
    blocks: Floats, channel: Floats, block: int, symbol: int, uniform: float
) -> tuple[int, float]:
    """Return the symbol and likelihood of `couple_round`, and update `blocks` as it does.

    It applies if every symbol gets a tied block to itself, since none can then be merged. Otherwise
    it changes nothing, and returns `UNKNOWN`.
    """
    left, dealt = np.zeros(MAX_SYMBOLS), np.full(len(blocks), UNKNOWN, np.int8)
    for index in range(len(channel)):
        left[index] = channel[index]
    tied_mass = _deal(blocks, left, dealt)
    for index in range(len(channel)):
        if channel[index] > 0.0 and left[index] == channel[index]:
            return UNKNOWN, 0.0
    if symbol == UNKNOWN and not blocks[block] > 0.0:
        return UNKNOWN, 0.0
    rows, columns, masses = _other_cells(blocks, channel, left, dealt)

    likelihood = 1.0
    if block != UNKNOWN:
        row = np.zeros(len(channel))
        if dealt[block] != UNKNOWN:
            row[dealt[block]] = tied_mass
        for cell in range(len(masses)):
            if rows[cell] == block:
                row[columns[cell]] += masses[cell]
        if symbol == UNKNOWN:
            symbol = pick(row, uniform)
        likelihood = row[symbol] / total(row) if total(row) else 0.0

    for index in range(len(blocks)):
        blocks[index] = tied_mass if dealt[index] == symbol else 0.0
    for cell in range(len(masses)):
        if columns[cell] == symbol:
            blocks[rows[cell]] += masses[cell]
    evidence = total(blocks)
    for index in range(len(blocks)):
        scaled = max(
            blocks[index] / evidence, TINY
        )  # Always computed, so that the loop vectorises.
        blocks[index] = scaled if blocks[index] > 0.0 else 0.0
    return symbol, likelihood


@inline_kernel
def _deal(blocks: Floats, left: Floats, dealt: NDArray[np.int8]) -> float:
    """Give the heaviest blocks to symbols for as long as they fit whole, and return their mass.

    Each symbol's mass in `left` becomes its remainder, and `dealt` gets each such block's symbol.
    """
    heaviest_bits = np.int64(0)  # Masses sort as their bits do, and integers vectorise.
    for index in range(len(blocks)):
        heaviest_bits = max(heaviest_bits, np.float64(blocks[index]).view(np.int64))
    mass = np.int64(heaviest_bits).view(np.float64)
    # In an array, each remainder would wait for its last store.
    a, b, c, d = left[0], left[1], left[2], left[3]
    least = ROUNDING * max(a, b, c, d)  # Above this, no remainder is rounding error.
    for index in range(len(blocks)):
        if blocks[index] != mass:
            continue
        if a >= b and a >= c and a >= d and a - mass > least:
            a, dealt[index] = a - mass, 0
        elif b > a and b >= c and b >= d and b - mass > least:
            b, dealt[index] = b - mass, 1
        elif c > a and c > b and c >= d and c - mass > least:
            c, dealt[index] = c - mass, 2
        elif d > a and d > b and d > c and d - mass > least:
            d, dealt[index] = d - mass, 3
        else:
            break
    left[0], left[1], left[2], left[3] = a, b, c, d
    return mass


@kernel
def _other_cells(
    blocks: Floats, channel: Floats, left: Floats, dealt: NDArray[np.int8]
) -> tuple[Ints, Ints, Floats]:
    """Finish the coupling as `greedy_pair` would, and return the cells that this adds."""
    others = np.empty(len(blocks), np.int64)
    count = 0
    for index in range(len(blocks)):
        if dealt[index] == UNKNOWN and blocks[index] > 0.0:
            others[count], count = index, count + 1
    capacity = count + len(channel)
    rows, columns = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    masses = np.empty(capacity)
    if not count:
        return rows[:0], columns[:0], masses[:0]
    keys, items, wholes = np.empty(count), np.empty(count, np.int64), blocks[others[:count]]
    queue, cells = open_queue(keys, items, wholes, 0), 0
    while queue.key:
        symbol, mass = _largest(left), queue.key
        has_partner = left[symbol] > 0.0
        if has_partner:
            mass = min(mass, left[symbol])
            remainder = left[symbol] - mass
            left[symbol] = remainder if remainder > ROUNDING * channel[symbol] else 0.0
        else:
            symbol = _largest(channel)
        if has_partner or mass == wholes[queue.item]:
            rows[cells], columns[cells], masses[cells] = others[queue.item], symbol, mass
            cells += 1
        queue = take(keys, items, queue, mass, wholes[queue.item])
    return rows[:cells], columns[:cells], masses[:cells]


@inline_kernel
def _largest(masses: Floats) -> int:
    """Ties go to the lower index."""
    best, largest = 0, masses[0]
    for index in range(1, len(masses)):
        if masses[index] > largest:
            best, largest = index, masses[index]
    return best
