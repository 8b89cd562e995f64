"""ARIMEC's lazy posterior and pruned search, compiled: Algorithm 4 of Sokota et al. (2024).

The search looks for the node whose partition has the most entropy. It starts at the last choice,
the *working node*, and crosses an edge only if enough mass lies beyond it to beat the best so far.

Each explored node of the prefix tree has a partition, which is a slice of the array `masses`.
Slot 0 is the block of messages that do not extend the node, and the other slots are its children
with mass. A leaf has one more slot, for the message itself. Each node also has a row of the integer
array `nodes`, whose columns are named below.

Only the working node's partition is current. In any other, the slots that face away from the
working node are right up to a common factor, which is applied when the search walks in.
"""

from mcg._portable import TINY, Floats, Ints, entropy, inline_kernel, kernel, log2, total
from mcg.coupling._imec_round import UNKNOWN, couple_round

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
    noise: float,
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
            blocks, channel, block, symbol, uniform, merge, noise
        )
        searches = searches_after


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
