"""One round of IMEC, compiled: couple, choose, and update by Bayes' rule.

Symbols that lead to the same posterior say the same about the message, so the choice among them is
wasted entropy. With *merging* (Sokota et al., 2024), a round chooses only their group, and the next
round couples within that group. Without it, a step is always one round.
"""

import numpy as np

from mcg._portable import TINY, Floats, Ints, inline_kernel, kernel, total
from mcg.coupling._greedy import greedy_pair
from mcg.coupling._source import pick

UNKNOWN = -1
"""In place of a block that a receiver does not know, or of a symbol that is yet to be chosen."""


@kernel
def couple_round(
    blocks: Floats,
    channel: Floats,
    block: int,
    symbol: int,
    uniform: float,
    merge: bool,
    noise: float,
) -> tuple[int, float, bool]:
    """Couple a posterior over blocks with the channel, and condition both on the outcome.

    Args:
        blocks: The posterior, of shape (blocks,), which is updated in place. A symbol that is
            chosen under noise leaves it as it is, since another may come out.
        channel: Shape (symbols,). Narrowed in place to the merged group that came out.
        block: The message's block, or `UNKNOWN`.
        symbol: The observed symbol, or `UNKNOWN` to choose one for `block` with `uniform`.
        uniform: A number for `pick`.
        merge: Group the symbols that give the same posterior.
        noise: The chance that an observed symbol was replaced by a uniform one.

    Returns:
        A symbol of the outcome, or `UNKNOWN` if `block` has no mass to choose one for; the
        outcome's probability given `block`; and whether the outcome is that symbol alone.
    """
    chooses = symbol == UNKNOWN
    if chooses and not blocks[block] > 0.0:
        return UNKNOWN, 0.0, True
    rows, columns, masses = greedy_pair(blocks, channel)
    groups = np.empty(len(channel), np.int64)
    for index in range(len(groups)):
        groups[index] = index
    if merge:
        _merge_symbols(groups, rows, columns, np.empty(len(channel) + len(blocks), np.int64))
    uniform_share = noise / len(channel)

    likelihood = 1.0
    if block != UNKNOWN:
        row = np.empty(len(channel))
        for index in range(len(row)):
            row[index] = 0.0
        for cell in range(len(masses)):
            if rows[cell] == block:
                row[groups[columns[cell]]] += masses[cell]
        if chooses:
            symbol = pick(row, uniform)
        row_mass = total(row)
        share = row[groups[symbol]] / row_mass if row_mass else 0.0
        likelihood = (1.0 - noise) * share + uniform_share
    if chooses and noise:
        return symbol, likelihood, True

    group = groups[symbol]
    for index in range(len(blocks)):
        blocks[index] *= uniform_share
    for cell in range(len(masses)):
        if groups[columns[cell]] == group:
            blocks[rows[cell]] += (1.0 - noise) * masses[cell]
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
