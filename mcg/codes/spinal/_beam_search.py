"""The beam search along the spine, and the test of each finalist against its check.

A spine value depends on all chunks before it, so the candidates form a tree with a level for each
chunk. The search keeps the likeliest paths at each level, as the bubble decoder of Perry et al.
does. It may start from several roots, such as one for each size, whose paths then compete for the
same beam. It can err, so a block is returned only if the variates of its check agree with it too.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from mcg.codes.spinal._block import CHUNK_BITS, MessageBlock, chunk_count
from mcg.codes.spinal._siphash import Bytes, Words
from mcg.codes.spinal._spine import Spine
from mcg.portable import Floats, Ints

SAFETY_BITS = 32
"""A wrong block passes with a probability of at most two to the minus this."""

_CHOICES = 1 << CHUNK_BITS  # The children of each path.
_PRUNED_BITS = 32.0  # A path this far behind the leader does not come back.
_LOST_BITS = 48.0  # The true path gains on chance. When the leader falls this far, it is gone.
_FINALISTS = 2048  # So many whole paths are tested against their checks.


class Evidence(Protocol):
    """What a receiver saw, as log2 likelihood ratios against variates that carry no block.

    Attributes:
        spine: That of the code.
        sizes: The block's bytes under each root, shape (roots,).
        log_priors: Each root's log2 probability before any chunk, shape (roots,).
    """

    spine: Spine
    sizes: Ints
    log_priors: Floats

    def add_scores(self, totals: Floats, level: int, states: Words, roots: Ints) -> None:
        """Add the ratio of each path's spine value. All have shape (paths,), and `roots` ascend."""

    def check_score(self, chunks: Bytes, root: int) -> float:
        """Return the ratio of a block's check. For a random check, its mean must be at most one."""


class _Finalists(NamedTuple):
    """Whole paths of one length. Each array has shape (paths,)."""

    levels: Ints  # Each path's last.
    places: Ints  # In the beam at that level.
    roots: Ints
    totals: Floats


def verified_block(evidence: Evidence, width: int, bits: float) -> MessageBlock | None:
    """Return a block that passes its check. A wrong one does with probability 2**-bits at most.

    A wrong block's check is independent of what was seen and of the search. So its likelihood ratio
    has a mean of one, however poor the densities, and reaches r with probability at most 1 / r.
    Each finalist of every root is held to its own share of the risk, and the shares sum to one.
    """
    for chunks, root, log_share in _finalists(evidence, width):
        if evidence.check_score(chunks, root) + log_share >= bits:
            return evidence.spine.block(chunks)
    return None


def _finalists(evidence: Evidence, width: int) -> Iterator[tuple[Bytes, int, float]]:
    """Yield the chunks, the root and the log2 posterior of whole paths, the likeliest first."""
    history, ended = _search(evidence, width)
    if not ended:
        return
    levels, places, roots, totals = map(np.concatenate, zip(*ended, strict=True))
    best = np.argsort(-totals)[:_FINALISTS]
    levels, places, roots, totals = levels[best], places[best], roots[best], totals[best]
    chunks = np.empty((len(best), len(history)), np.uint8)
    for level in range(levels.max(), -1, -1):
        has = levels >= level
        places[has], chunks[has, level] = np.divmod(history[level][places[has]], _CHOICES)
    log_shares = totals - np.logaddexp2.reduce(totals)
    for path, last, root, log_share in zip(chunks, levels, roots, log_shares, strict=True):
        yield path[: last + 1], root, log_share


def _search(evidence: Evidence, width: int) -> tuple[list[np.ndarray], list[_Finalists]]:
    """Return each level's beam, as `_CHOICES * parent + chunk`, and the paths that are whole."""
    last_levels = np.array([chunk_count(size) - 1 for size in evidence.sizes.tolist()])
    places = _best(evidence.log_priors, width)
    roots, totals = places, evidence.log_priors[places]
    states = evidence.sizes[roots].astype(np.uint64)
    history: list[np.ndarray] = []
    ended: list[_Finalists] = []
    peak = 0.0
    while len(states):
        level = len(history)
        chunks = np.tile(np.arange(_CHOICES, dtype=np.uint64), len(states))
        states = evidence.spine.extend(states.repeat(_CHOICES), chunks)
        totals = totals.repeat(_CHOICES) - CHUNK_BITS
        roots = roots.repeat(_CHOICES)
        evidence.add_scores(totals, level, states, roots)
        peak = max(peak, totals.max())
        if totals.max() < peak - _LOST_BITS:
            break
        kept = _best(totals, width)
        parents, chunks = np.divmod(kept, _CHOICES)
        history.append((_CHOICES * places[parents] + chunks).astype(np.int32))
        is_whole = last_levels[roots[kept]] == level
        if is_whole.any():
            whole = np.flatnonzero(is_whole)
            levels = np.full(len(whole), level)
            ended.append(_Finalists(levels, whole, roots[kept[whole]], totals[kept[whole]]))
        places = np.flatnonzero(~is_whole)
        growing = kept[places]
        states, totals, roots = states[growing], totals[growing], roots[growing]
    return history, ended


def _best(totals: Floats, width: int) -> Ints:
    """Return the indices of at most `width` of the largest totals, in ascending order."""
    kept = np.flatnonzero(totals > totals.max() - _PRUNED_BITS)
    if len(kept) > width:
        is_kept = np.zeros(len(kept), bool)
        is_kept[np.argpartition(totals[kept], -width)[-width:]] = True
        return kept[is_kept]
    return kept
