"""The beam search along the spine, and the test of each finalist against its check.

A spine value depends on all chunks before it, so the candidates form a tree with a level for each
chunk. The search keeps the likeliest paths at each level, as the bubble decoder of Perry et al.
does. It may start from several roots, such as one for each size, whose paths then compete for the
same beam. It can err, so a block is returned only if the variates of its check agree with it too.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._spine import CHUNK_BITS, Bytes, MessageBlock, Spine, Words, chunk_count

SAFETY_BITS = 32
"""A wrong block passes with a probability of at most two to the minus this."""

_CHOICES = 1 << CHUNK_BITS  # The children of each path.
_PRUNED_BITS = 32.0  # A path this far behind the leader does not come back.
_RANKS = 2048  # Paths that are nearer than that are ranked in so many steps.


class Evidence(Protocol):
    """What a receiver saw, as log2 likelihood ratios against variates that carry no block.

    Attributes:
        spine: That of the code.
        sizes: The block's bytes under each root, shape (roots,).
        origins: The state from which each root's chain starts, shape (roots,).
        log_priors: Each root's log2 probability before any chunk, shape (roots,).
        lost_bits: The true path gains on chance. When the leader falls this far, it is gone.
        finalists: How many whole paths are tested against their checks.
    """

    spine: Spine
    sizes: Ints
    origins: Words
    log_priors: Floats
    lost_bits: float
    finalists: int

    def add_scores(
        self, totals: Floats, level: int, states: Words, roots: Ints, bounds: Ints
    ) -> None:
        """Add the ratio of each path's spine value to its total. Both have shape (paths,).

        The paths from `bounds[i]` to `bounds[i + 1]` have the root `roots[i]`.
        """

    def passing(self, chunks: Bytes, root: int, bits: Floats) -> Iterator[int]:
        """Yield the rows of `chunks`, shape (blocks, levels), whose checks pass.

        A random check must pass with a probability of at most `2 ** -bits[row]`.
        """


class _WholePaths(NamedTuple):
    """Paths that end at one level. Each array has shape (paths,)."""

    levels: Ints  # Each path's last.
    places: Ints  # In the beam at that level.
    roots: Ints
    totals: Floats


def verified_block(evidence: Evidence, width: int, bits: float) -> MessageBlock | None:
    """Return a block that passes its check. A wrong one does with probability 2**-bits at most.

    A wrong block's check is independent of what was seen and of the search, however poor the
    densities. Each finalist of every root is held to its own share of the risk, and the shares,
    which do not depend on any check, sum to one.
    """
    for chunks, root, log_shares in _finalists(evidence, width):
        for row in evidence.passing(chunks, root, bits - log_shares):
            return evidence.spine.block(chunks[row])
    return None


def _finalists(evidence: Evidence, width: int) -> Iterator[tuple[Bytes, int, Floats]]:
    """Yield the chunks of one root's whole paths, that root, and the paths' log2 posteriors.

    The likeliest come first, among the roots and within each.
    """
    history, ended = _search(evidence, width)
    if not ended:
        return
    levels, places, roots, totals = map(np.concatenate, zip(*ended, strict=True))
    best = np.argsort(-totals)[: evidence.finalists]
    levels, places, roots, totals = levels[best], places[best], roots[best], totals[best]
    chunks = np.empty((len(best), len(history)), np.uint8)
    for level in range(levels.max(), -1, -1):
        has = levels >= level
        places[has], chunks[has, level] = np.divmod(history[level][places[has]], _CHOICES)
    log_shares = totals - np.logaddexp2.reduce(totals)
    for root in dict.fromkeys(roots.tolist()):
        own = np.flatnonzero(roots == root)
        yield chunks[own, : levels[own[0]] + 1], root, log_shares[own]


def _search(evidence: Evidence, width: int) -> tuple[list[np.ndarray], list[_WholePaths]]:
    """Return each level's beam, as `_CHOICES * parent + chunk`, and the paths that are whole."""
    last_levels = np.array([chunk_count(size) - 1 for size in evidence.sizes.tolist()])
    roots = places = _best(evidence.log_priors, evidence.log_priors.max(), width)
    states, totals = evidence.origins[roots], evidence.log_priors[roots]
    every_chunk = np.tile(np.arange(_CHOICES, dtype=np.uint64), width)
    history: list[np.ndarray] = []
    ended: list[_WholePaths] = []
    peak = 0.0
    while len(roots):
        level = len(history)
        states = evidence.spine.extend(
            states.repeat(_CHOICES), every_chunk[: _CHOICES * len(roots)]
        )
        totals = (totals - CHUNK_BITS).repeat(_CHOICES)
        firsts = np.flatnonzero(np.diff(roots, prepend=-1))
        bounds = _CHOICES * np.append(firsts, len(roots))
        evidence.add_scores(totals, level, states, roots[firsts], bounds)
        leader = totals.max()
        peak = max(peak, leader)
        if leader < peak - evidence.lost_bits:
            break
        kept = _best(totals, leader, width)
        parents, chunks = kept >> CHUNK_BITS, kept & (_CHOICES - 1)
        history.append((_CHOICES * places[parents] + chunks).astype(np.int32))
        roots, places = roots[parents], np.arange(len(kept))
        if level in last_levels:
            is_whole = last_levels[roots] == level
            whole = np.flatnonzero(is_whole)
            levels = np.full(len(whole), level)
            ended.append(_WholePaths(levels, whole, roots[whole], totals[kept[whole]]))
            kept, roots, places = kept[~is_whole], roots[~is_whole], places[~is_whole]
        states, totals = states[kept], totals[kept]
    return history, [each for each in ended if len(each.roots)]


@kernel
def _best(totals: Floats, leader: float, width: int) -> Ints:
    """Return the ascending indices of at most `width` of the largest totals.

    They are ranked by a histogram of their distance from the leader, which is quicker than sorting.
    """
    ranks, counts = np.empty(len(totals), np.int32), np.zeros(_RANKS + 1, np.int64)
    for path in range(len(totals)):
        ranks[path] = min((leader - totals[path]) * (_RANKS / _PRUNED_BITS), _RANKS)
    for rank in ranks:
        counts[rank] += 1
    last, room = 0, width
    while last < _RANKS - 1 and counts[last] < room:
        room -= counts[last]
        last += 1
    kept, count = np.empty(width + 1, np.int64), 0
    for path in range(len(totals)):
        kept[count] = path
        count += ranks[path] < last
        if ranks[path] == last and room:
            count, room = count + 1, room - 1
    return kept[:count]
