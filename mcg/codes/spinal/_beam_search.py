"""The beam search along the spine, and the test of each candidate against its check.

A spine value depends on all chunks before it, so the candidates form a tree with a level for each
chunk. The search keeps the likeliest paths at each level, as the bubble decoder of Perry et al.
does. It can err, so a block is returned only if the variates of its check agree with it too.
"""

from collections.abc import Iterator

import numpy as np

from mcg.codes.spinal._block import CHUNK_BITS, MessageBlock, chunk_count
from mcg.codes.spinal._encoder import SpinalCode
from mcg.codes.spinal._siphash import Bytes, Words, siphash
from mcg.portable import Floats, Ints, kernel

_CHOICES = 1 << CHUNK_BITS  # The children of each path.
_PRUNED_BITS = 32.0  # A path this far behind the leader does not come back.
_LOST_BITS = 48.0  # The true path gains on chance. When the leader falls this far, it is gone.
_FINALISTS = 2048  # So many whole paths are tested against their checks.


class BeamSearch:
    """Looks for a block of one size.

    Args:
        code: The code.
        size: The block's bytes.
        positions: The positions that were seen, in order, without those of pilots.
        densities: Of the variates there, shape (positions, dimensions, bins), with a mean of one.
    """

    def __init__(self, code: SpinalCode, size: int, positions: Ints, densities: np.ndarray) -> None:
        self._code, self._size = code, size
        spines, passes = (array.ravel() for array in code.schedule(size, positions))
        order = np.argsort(spines, kind="stable")
        self._spines, self._passes = spines[order], passes[order]
        self._scores = np.log2(densities.reshape(len(spines), -1)[order])
        self._starts = np.searchsorted(self._spines, np.arange(chunk_count(size) + 1))

    def verified(self, width: int, bits: float) -> MessageBlock | None:
        """Return a block that passes its check. A wrong one does with probability 2**-bits.

        A wrong block's check is independent of the footage and of the search. So its likelihood
        ratio has a mean of one, however poor the densities, and reaches r with probability at most
        1 / r. Each candidate is held to its own share of the risk, and the shares sum to one.
        """
        check = slice(self._starts[-1], None)
        spines, passes = self._spines[check], self._passes[check]
        scores = self._scores[check].astype(np.float64)
        scores -= np.log2(np.exp2(scores).mean(axis=1, keepdims=True))
        rows, bin_width = np.arange(len(scores)), 256 // scores.shape[1]
        for chunks, log_share in self._candidates(width):
            variates = self._code.check(chunks, spines, passes)
            if scores[rows, variates // bin_width].sum() + log_share >= bits:
                return self._code.block(chunks)
        return None

    def _candidates(self, width: int) -> Iterator[tuple[Bytes, float]]:
        """Yield each finalist's chunks, likeliest first, with the log2 of its posterior."""
        states, totals = self._code.root(self._size), np.zeros(1)
        survivors, peak = [], 0.0
        for start, stop in zip(self._starts, self._starts[1:], strict=False):
            chunks = np.tile(np.arange(_CHOICES, dtype=np.uint64), len(states))
            states = self._code.extend(states.repeat(_CHOICES), chunks)
            totals = totals.repeat(_CHOICES) - CHUNK_BITS
            observed = self._passes[start:stop], self._scores[start:stop]
            _add_scores(totals, self._code.variate_key, states, *observed)
            best = totals.max()
            peak = max(peak, best)
            if best < peak - _LOST_BITS:
                return
            kept = np.flatnonzero(totals > best - _PRUNED_BITS)
            if len(kept) > width:
                kept = kept[np.argpartition(totals[kept], -width)[-width:]]
            states, totals = states[kept], totals[kept]
            survivors.append(kept.astype(np.int32))
        paths = np.argsort(-totals)[:_FINALISTS]
        log_shares = totals[paths] - np.logaddexp2.reduce(totals[paths])
        chosen = np.empty((len(paths), len(survivors)), np.uint8)
        for depth in reversed(range(len(survivors))):
            paths, chosen[:, depth] = np.divmod(survivors[depth][paths], _CHOICES)
        yield from zip(chosen, log_shares, strict=True)


@kernel
def _add_scores(sums: Floats, key: Words, states: Words, passes: Ints, scores: np.ndarray) -> None:
    """Add the log-likelihood ratio of each candidate spine value. A hash serves eight passes."""
    words, counter = states, -1
    by_byte = np.empty(256)
    for row in range(len(passes)):
        if passes[row] // 8 != counter:
            counter = passes[row] // 8
            words = siphash(key, states, np.full(len(states), counter, np.uint64))
        for byte in range(256):
            by_byte[byte] = scores[row, byte * scores.shape[1] >> 8]
        shift = np.uint64(8 * (passes[row] % 8))
        for index in range(len(states)):
            sums[index] += by_byte[words[index] >> shift & np.uint64(255)]
