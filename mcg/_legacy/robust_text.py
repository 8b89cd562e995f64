"""Robust text of format 1, which has no nonce.

Its spine starts from the block's size. The pilots are one slot, and depend on the size alone.
"""

import numpy as np

from mcg._portable import Floats, Ints
from mcg.codes.spinal._labelled_code import CHECK_SLOTS, PILOT, LabelledCode
from mcg.codes.spinal._labelled_decoder import Roots, Segment, Windows
from mcg.codes.spinal._spine import Bytes, Words, chunk_count, siphash


class Format1Code(LabelledCode):
    """The labelled code without a nonce."""

    _stream_name = "labelled 1"

    def levels(self, labels: Words, size: int) -> Ints:
        chunks = chunk_count(size)
        return np.minimum(labels.astype(np.int64) % (1 + chunks + CHECK_SLOTS) - 1, chunks)

    def pilots(self, sizes: Words, labels: Words) -> Words:
        return siphash(self._pilot_key, sizes, labels)

    def _check_keys(self, nonce: int, chunks: Bytes) -> Words:
        return self.spine.check_keys(chunks)


class Format1Segment(Segment):
    """Labels under a `Format1Code`, with a root for every size and window."""

    def roots(self, windows: Windows, size_priors: Floats, width: int) -> Roots:
        sizes, chosen = np.nonzero(np.isfinite(size_priors))
        log_priors = windows.log_priors[chosen] + size_priors[sizes, chosen]
        labels = self.seen.labels
        for size in np.unique(sizes).tolist():
            places, own = np.flatnonzero(self.code.levels(labels, size) == PILOT), sizes == size
            variates = self.code.pilots(np.full(len(places), size, np.uint64), labels[places])
            scores = np.zeros(len(labels) + 1)
            scores[places + 1] = self.seen.evidence(variates, places)
            sums = scores.cumsum()
            log_priors[own] += sums[windows.stops[chosen[own]]] - sums[windows.starts[chosen[own]]]
        return Roots(np.zeros_like(sizes), sizes, chosen, log_priors)
