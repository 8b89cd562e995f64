"""One round of IMEC, compiled: couple, choose, and update by Bayes' rule.

Symbols that lead to the same posterior say the same about the message, so the choice among them is
wasted entropy. With *merging* (Sokota et al., 2024), a round chooses only their group, and the next
round couples within that group. Without it, a step is always one round.

The update weights each cell of the coupling by its symbol's likelihood. An exact symbol, a noisy
one and a next state differ only in those likelihoods.
"""

import numpy as np
from numpy.typing import NDArray

from mcg._portable import TINY, Floats, Ints, inline_kernel, kernel, total
from mcg.coupling._greedy import ROUNDING, greedy_pair, open_queue, take
from mcg.coupling._sources import pick

UNKNOWN = -1
"""In place of a block that a receiver does not know, or of a symbol that is yet to be chosen."""
SOFT = -3
"""In place of a symbol that is not seen exactly. One call chooses it, and another weighs it."""
NO_WEIGHTS: Floats = np.empty(0)
"""The weights of a round whose symbol is exact, or whose outcome is not seen yet."""


@kernel
def couple_round(
    blocks: Floats,
    channel: Floats,
    block: int,
    symbol: int,
    uniform: float,
    merge: bool,
    floor: float,
    weights: Floats,
) -> tuple[int, float, bool]:
    """Couple a posterior over blocks with the channel, and condition both on the outcome.

    Args:
        blocks: The posterior, of shape (blocks,), which is updated in place.
        channel: Shape (symbols,). Narrowed in place to the merged group that came out.
        block: The message's block, or `UNKNOWN`.
        symbol: The observed symbol, or `UNKNOWN` to choose one for `block` and observe it. `SOFT`
            updates on the `weights` or, without any, chooses a symbol and updates nothing.
        uniform: A number for `pick`.
        merge: Group the symbols that give the same posterior. Never with `SOFT`.
        floor: The part of the likelihood that every symbol has.
        weights: The rest of each symbol's likelihood, of shape (symbols,), or `NO_WEIGHTS`.

    Returns:
        A symbol of the outcome, or `UNKNOWN` if `block` has no mass to choose one for; the
        outcome's likelihood given `block`; and whether the outcome is that symbol alone.
    """
    is_weighed = len(weights) > 0
    chooses = symbol < 0 and not is_weighed
    if chooses and not blocks[block] > 0.0:
        return UNKNOWN, 0.0, True
    rows, columns, masses = greedy_pair(blocks, channel)
    groups = np.empty(len(channel), np.int64)
    for index in range(len(groups)):
        groups[index] = index
    if merge:
        _merge_symbols(groups, rows, columns, np.empty(len(channel) + len(blocks), np.int64))

    likelihood = 1.0
    if block != UNKNOWN:
        row = np.empty(len(channel))
        for index in range(len(row)):
            row[index] = 0.0
        for cell in range(len(masses)):
            if rows[cell] == block:
                row[groups[columns[cell]]] += masses[cell]
        if chooses:
            if symbol == SOFT:
                return pick(row, uniform), 1.0, True
            symbol = pick(row, uniform)
        row_mass, share = total(row), 0.0 if is_weighed else row[groups[symbol]]
        for index in range(len(weights)):
            share += weights[index] * row[index]
        likelihood = floor + (share / row_mass if row_mass else 0.0)

    group = SOFT if is_weighed else groups[symbol]
    for index in range(len(blocks)):
        blocks[index] *= floor
    for cell in range(len(masses)):
        if is_weighed:
            blocks[rows[cell]] += weights[columns[cell]] * masses[cell]
        elif groups[columns[cell]] == group:
            blocks[rows[cell]] += masses[cell]
    evidence = total(blocks)
    for index in range(len(blocks)):
        blocks[index] = max(blocks[index] / evidence, TINY) if blocks[index] > 0.0 else 0.0
    return symbol, likelihood, not merge or _condition(channel, groups, group)


@inline_kernel
def _merge_symbols(groups: Ints, rows: Ints, columns: Ints, scratch: Ints) -> None:
    """Name each symbol's group by one of its members.

    A greedy coupling has no cycles, so two symbols give the same posterior only when both belong
    to one block alone.
    """
    for index in range(len(scratch)):  # Each symbol's cells, then each block's first lone symbol.
        scratch[index] = 0 if index < len(groups) else UNKNOWN
    is_certain = True
    for cell in range(len(rows)):
        scratch[columns[cell]] += 1
        is_certain &= rows[cell] == rows[0]
    for cell in range(0 if is_certain else len(rows)):
        first, column = len(groups) + rows[cell], columns[cell]
        if scratch[column] == 1:
            if scratch[first] == UNKNOWN:
                scratch[first] = column
            groups[column] = scratch[first]


@inline_kernel
def _condition(channel: Floats, groups: Ints, group: int) -> bool:
    """Condition the channel in place on one group, and say whether that is a single symbol."""
    members = 0
    for symbol in range(len(channel)):
        if groups[symbol] == group:
            members += 1
        else:
            channel[symbol] = 0.0
    if members > 1:
        left = total(channel)
        for symbol in range(len(channel)):
            channel[symbol] /= left
    return members == 1


MIN_BLOCKS = 512
"""Fewer blocks than this are coupled as quickly by `couple_round`."""
MAX_SYMBOLS = 4
"""A channel may have this many symbols, since each one's remainder is a variable of its own."""


@kernel
def couple_tied_round(
    blocks: Floats, channel: Floats, block: int, symbol: int, uniform: float
) -> tuple[int, float]:
    """Return the symbol and likelihood of `couple_round`, and update `blocks` as it does.

    This is a quicker path for an exact symbol and a large partition whose heaviest blocks tie, as
    under a uniform prior. The greedy coupling takes those in order, and gives each whole to the
    symbol with the most mass left, which with few symbols needs no queue. The bits are the same.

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
        scaled = max(blocks[index] / evidence, TINY)  # Always computed, so that it vectorises.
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
