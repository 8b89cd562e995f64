"""The evidence that footage gives the beam search, by position in the cycle."""

from collections.abc import Iterator

import numpy as np

from mcg._portable import Floats, Ints, kernel
from mcg.codes.spinal._beam_search import verified_block
from mcg.codes.spinal._block import MessageBlock, chunk_count
from mcg.codes.spinal._encoder import SpinalCode
from mcg.codes.spinal._siphash import Bytes, Words, siphash


class CycleSearch:
    """Looks for a block of one size, which is the search's only root.

    Args:
        code: The code.
        size: The block's bytes.
        positions: The positions that were seen, in order, without those of pilots.
        densities: Of the variates there, shape (positions, dimensions, bins), with a mean of one.
    """

    lost_bits = 48.0
    finalists = 2048

    def __init__(self, code: SpinalCode, size: int, positions: Ints, densities: np.ndarray) -> None:
        self._code, self.spine = code, code.spine
        self.sizes, self.log_priors = np.array([size]), np.zeros(1)
        spines, passes = (array.ravel() for array in code.schedule(size, positions))
        order = np.argsort(spines, kind="stable")
        self._spines, self._passes = spines[order], passes[order]
        self._scores = np.log2(densities.reshape(len(spines), -1)[order])
        self._starts = np.searchsorted(self._spines, np.arange(chunk_count(size) + 1))
        # The bound on a wrong block needs these to have a mean of exactly one.
        self._check_scores = self._scores[self._starts[-1] :].astype(np.float64)
        self._check_scores -= np.log2(np.exp2(self._check_scores).mean(axis=1, keepdims=True))

    def verified(self, width: int, bits: float) -> MessageBlock | None:
        """Return a block that passes its check. A wrong one does with probability 2**-bits."""
        return verified_block(self, width, bits)

    def add_scores(
        self, totals: Floats, level: int, states: Words, roots: Ints, bounds: Ints
    ) -> None:
        """See `Evidence`."""
        seen = slice(self._starts[level], self._starts[level + 1])
        _add_scores(totals, self._code.variate_key, states, self._passes[seen], self._scores[seen])

    def passing(self, chunks: Bytes, root: int, bits: Floats) -> Iterator[int]:
        """A random check's likelihood ratio has a mean of one, so Markov's inequality holds."""
        check, scores = slice(self._starts[-1], None), self._check_scores
        for row, path in enumerate(chunks):
            variates = self._code.check(path, self._spines[check], self._passes[check])
            bins = variates // (256 // scores.shape[1])
            if scores[np.arange(len(scores)), bins].sum() >= bits[row]:
                yield row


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
