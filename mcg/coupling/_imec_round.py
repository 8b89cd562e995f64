"""One round of IMEC, compiled: couple, choose, and update by Bayes' rule."""

import numpy as np

from mcg.coupling._greedy import greedy_pair
from mcg.coupling._source import pick
from mcg.portable import TINY, Floats, Ints, inline_kernel, kernel, total

UNKNOWN = -1


@kernel
def couple_round(
    blocks: Floats,
    channel: Floats,
    block: int,
    symbol: int,
    uniform: float,
    merge: bool,
    noise: float,
) -> tuple[Floats, int, float, bool]:
    """Couple a posterior over blocks with the channel, and condition on the outcome.

    Args:
        blocks: The posterior, of shape (blocks,).
        channel: Shape (symbols,). Narrowed in place to the merged group that came out.
        block: The message's block, or `UNKNOWN`.
        symbol: The observed symbol, or `UNKNOWN` to choose one for `block` with `uniform`.
        uniform: A number for `pick`.
        merge: Group the symbols that give the same posterior.
        noise: The chance that an observed symbol was replaced by a uniform one.

    Returns:
        The new posterior, a symbol of the outcome, the outcome's probability given `block`, and
        whether the outcome is that symbol alone.
    """
    rows, columns, masses = greedy_pair(blocks, channel)
    groups = _merged_groups(rows, columns, len(blocks), len(channel), merge)
    uniform_share = noise / len(channel)

    likelihood = 1.0
    if block != UNKNOWN:
        row = np.zeros(len(channel))
        for cell in range(len(masses)):
            if rows[cell] == block:
                row[groups[columns[cell]]] += masses[cell]
        if symbol == UNKNOWN:
            symbol = pick(row, uniform)
        row_mass = total(row)
        share = row[groups[symbol]] / row_mass if row_mass else 0.0
        likelihood = (1.0 - noise) * share + uniform_share

    group = groups[symbol]
    posterior = blocks * uniform_share
    for cell in range(len(masses)):
        if groups[columns[cell]] == group:
            posterior[rows[cell]] += (1.0 - noise) * masses[cell]
    evidence = total(posterior)
    for index in range(len(posterior)):
        mass = posterior[index]
        posterior[index] = max(mass / evidence, TINY) if mass > 0.0 else 0.0
    return posterior, symbol, likelihood, _condition(channel, groups, group)


@kernel
def _merged_groups(rows: Ints, columns: Ints, blocks: int, symbols: int, merge: bool) -> Ints:
    """Name each symbol's group by one of its members.

    A greedy coupling has no cycles, so two symbols give the same posterior only when both belong
    to one block alone.
    """
    groups = np.arange(symbols)
    if not merge or rows.min() == rows.max():
        return groups
    cell_counts = np.zeros(symbols, np.int64)
    for column in columns:
        cell_counts[column] += 1
    first = np.full(blocks, UNKNOWN)
    for cell, column in enumerate(columns):
        if cell_counts[column] == 1:
            if first[rows[cell]] == UNKNOWN:
                first[rows[cell]] = column
            groups[column] = first[rows[cell]]
    return groups


@inline_kernel
def _condition(channel: Floats, groups: Ints, group: int) -> bool:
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
