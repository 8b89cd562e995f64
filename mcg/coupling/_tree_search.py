"""ARIMEC's lazy posterior and pruned search (Algorithm 4), compiled.

The explored part of the prefix tree lives in four arrays with a row for each node:

- `masses`: the node's partition. Slot 0 is the block of messages that do not extend the node, and
  the other slots are its children with mass. A leaf has one more slot, for the message itself.
- `links`: the row that lies beyond each slot, or `UNEXPLORED`, or `NO_NODE`.
- `labels`: the symbol of each child's slot.
- `shapes`: the node's `SLOTS`, its `DEPTH` and its slot in its parent, `PARENT_SLOT`.

Only the working node's row is current. In any other row, the slots that face away from the working
node are right up to a common factor, which is applied when the search walks in.
"""

import numpy as np

from mcg.coupling._imec_round import UNKNOWN, couple_round
from mcg.portable import TINY, Floats, Ints, entropy, inline_kernel, kernel, log2, total

UNEXPLORED, NO_NODE = -1, -2
SLOTS, DEPTH, PARENT_SLOT = 0, 1, 2
NONE = -1


@kernel
def search(
    masses: Floats, links: Ints, shapes: Ints, start: int, max_blocks: int, min_mass: float
) -> tuple[int, int, int, int, int]:
    """Find the explored node whose partition has the most entropy.

    Returns that node; the leaf with most of the posterior, or `NONE`; the number of nodes visited;
    and the node and slot of the heaviest unexplored child that could still do better and has at
    least `min_mass`, or `NONE`.
    """
    best, best_bits, candidate, visits = start, 0.0, NONE, 0
    wanted_node, wanted_slot, wanted_mass = NONE, NONE, 0.0
    too_light = 0.0  # The bound rises with the mass, so whatever is no heavier than this fails it.
    pending = [(start, NONE)]
    while pending:
        node, entrance = pending.pop()
        row = masses[node, : shapes[node, SLOTS]]
        bits = entropy(row)
        visits += 1
        if bits > best_bits or best_bits == 0.0:
            best, best_bits = node, bits
        for slot, mass in enumerate(row):
            if mass <= too_light or slot == entrance:
                continue
            beyond = links[node, slot]
            if not _can_beat(mass, max_blocks, best_bits):
                too_light = mass
            elif beyond == NO_NODE:
                candidate = node if mass > 0.5 else candidate
            elif beyond != UNEXPLORED:
                back = shapes[node, PARENT_SLOT] if slot == 0 else 0
                refresh(masses[beyond, : shapes[beyond, SLOTS]], back, row, slot)
                pending.append((beyond, back))
            elif mass > wanted_mass:
                wanted_node, wanted_slot, wanted_mass = node, slot, mass
    if wanted_mass < min_mass or not _can_beat(wanted_mass, max_blocks, best_bits):
        wanted_node = NONE
    return best, candidate, visits, wanted_node, wanted_slot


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
    """Bring a row up to date from its neighbour's. Slots `back` and `forth` face each other."""
    stale[back] = 0.0
    inside, behind = total(stale), 0.0
    # Summed, because 1 - current[forth] would lose rare messages.
    for slot, mass in enumerate(current):
        behind += mass if slot != forth else 0.0
    scale = current[forth] / inside
    for slot in range(len(stale)):
        mass = stale[slot]
        stale[slot] = max(mass * scale, TINY) if mass > 0.0 else 0.0
    stale[back] = behind


@inline_kernel
def attach(
    masses: Floats,
    links: Ints,
    labels: Ints,
    shapes: Ints,
    node: int,
    parent: int,
    parent_slot: int,
    probabilities: Floats,
) -> int:
    """Write a node's prior into a free row. Returns its slots, and writes nothing if too many."""
    children = 0
    for mass in probabilities:
        children += mass != 0.0
    slots = 1 + max(children, 1)
    if slots > masses.shape[1]:
        return slots
    masses[node, 0], links[node, 0] = 0.0, parent
    masses[node, 1], links[node, 1], labels[node, 1] = 1.0, NO_NODE, NONE
    slot = 1
    for symbol, mass in enumerate(probabilities):
        if mass > 0.0:
            masses[node, slot], links[node, slot] = max(mass, TINY), UNEXPLORED
            labels[node, slot] = symbol
            slot += 1
    shapes[node, SLOTS], shapes[node, DEPTH], shapes[node, PARENT_SLOT] = slots, 0, parent_slot
    if parent != NO_NODE:
        shapes[node, DEPTH] = shapes[parent, DEPTH] + 1
        links[parent, parent_slot] = node
    return slots


@inline_kernel
def locate(links: Ints, labels: Ints, shapes: Ints, node: int, message: Ints) -> int:
    """Return the slot of `node` that holds a message with posterior mass, or else `NONE`."""
    depth = shapes[node, DEPTH]
    if depth > len(message):
        return 0
    ancestor = node
    while links[ancestor, 0] != NO_NODE:
        parent = links[ancestor, 0]
        if labels[parent, shapes[ancestor, PARENT_SLOT]] != message[shapes[parent, DEPTH]]:
            return 0
        ancestor = parent
    symbol = message[depth] if depth < len(message) else NONE
    for slot in range(1, shapes[node, SLOTS]):
        if labels[node, slot] == symbol:
            return slot
    return NONE


@kernel
def couple(
    masses: Floats,
    links: Ints,
    labels: Ints,
    shapes: Ints,
    node: int,
    message: Ints,
    has_message: bool,
    channel: Floats,
    symbol: int,
    uniform: float,
    merge: bool,
    noise: float,
) -> tuple[int, float, bool]:
    """Do `couple_round` on a node's row, in place. An impossible message gives the symbol `NONE`.

    A symbol that is chosen under noise leaves the row as it is, since another may come out.
    """
    row, block = masses[node, : shapes[node, SLOTS]], UNKNOWN
    if has_message:
        block = locate(links, labels, shapes, node, message)
        if block == NONE or (symbol == UNKNOWN and not row[block] > 0.0):
            return NONE, 0.0, True
    posterior, outcome, likelihood, finished = couple_round(
        row, channel, block, symbol, uniform, merge, noise
    )
    if symbol != UNKNOWN or not noise:
        for slot in range(len(row)):
            row[slot] = posterior[slot]
    return outcome, likelihood, finished


@kernel
def prune(masses: Floats, links: Ints, shapes: Ints, start: int) -> Ints:
    """Cut every edge that leads to no mass, and return the rows that this frees."""
    free = np.ones(len(masses), np.bool_)
    pending = [start]
    while pending:
        node = pending.pop()
        free[node] = False
        for slot in range(shapes[node, SLOTS]):
            beyond = links[node, slot]
            if beyond >= 0 and free[beyond]:
                if masses[node, slot] > 0.0:
                    pending.append(beyond)
                else:
                    links[node, slot] = NO_NODE
    return np.flatnonzero(free)
