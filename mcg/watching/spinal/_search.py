"""The beam search along the chain, and the check of what it finds."""

from collections.abc import Iterator

import numpy as np

from mcg.portable import Floats, Ints, kernel
from mcg.watching.spinal._packet import CHUNK_BITS, Packet, chunk_count
from mcg.watching.spinal._schedule import Schedule
from mcg.watching.spinal._siphash import Bytes, Words, siphash

_CHOICES = 1 << CHUNK_BITS
_PRUNED_BITS = 32.0  # A path this far behind the leader does not come back.
_LOST_BITS = 48.0  # The true path gains on chance. When the leader falls this far, it is gone.
_FINALISTS = 2048


class Search:
    """Looks for a packet of one size.

    Args:
        schedule: The code.
        size: The packet's bytes.
        positions: Those that were seen, in order and without the pilots.
        densities: Of their numbers, shape (positions, dimensions, bins), with a mean of one.
    """

    def __init__(
        self, schedule: Schedule, size: int, positions: Ints, densities: np.ndarray
    ) -> None:
        self._schedule, self._size = schedule, size
        links, turns = (array.ravel() for array in schedule.turns(size, positions))
        order = np.argsort(links, kind="stable")
        self._links, self._turns = links[order], turns[order]
        self._scores = np.log2(densities.reshape(len(links), -1)[order])
        self._starts = np.searchsorted(self._links, np.arange(chunk_count(size) + 1))

    def verified(self, width: int, bits: float) -> Packet | None:
        """Return a packet that passes its check. A wrong one does with probability 2**-bits.

        A wrong packet's check is independent of the footage and of the search. So its likelihood
        ratio has a mean of one, however poor the densities, and reaches r with probability at most
        1 / r. Each candidate is held to its own share of the risk, and the shares sum to one.
        """
        check = slice(self._starts[-1], None)
        links, turns = self._links[check], self._turns[check]
        scores = self._scores[check].astype(np.float64)
        scores -= np.log2(np.exp2(scores).mean(axis=1, keepdims=True))
        rows, bin_width = np.arange(len(scores)), 256 // scores.shape[1]
        for chunks, log_share in self._candidates(width):
            numbers = self._schedule.check(chunks, links, turns)
            if scores[rows, numbers // bin_width].sum() + log_share >= bits:
                return self._schedule.packet(chunks)
        return None

    def _candidates(self, width: int) -> Iterator[tuple[Bytes, float]]:
        """Yield chains from the likeliest down, with the log2 of their posterior among these."""
        states, totals = self._schedule.root(self._size), np.zeros(1)
        survivors, peak = [], 0.0
        for start, stop in zip(self._starts, self._starts[1:], strict=False):
            chunks = np.tile(np.arange(_CHOICES, dtype=np.uint64), len(states))
            states = self._schedule.extend(states.repeat(_CHOICES), chunks)
            totals = totals.repeat(_CHOICES) - CHUNK_BITS
            heard = self._turns[start:stop], self._scores[start:stop]
            _add_scores(totals, self._schedule.link_key, states, *heard)
            peak = max(peak, best := totals.max())
            if best < peak - _LOST_BITS:
                return
            kept = np.flatnonzero(totals > best - _PRUNED_BITS)
            if len(kept) > width:
                kept = kept[np.argpartition(totals[kept], -width)[-width:]]
            states, totals = states[kept], totals[kept]
            survivors.append(kept.astype(np.int32))
        paths = np.argsort(-totals)[:_FINALISTS]
        log_shares = totals[paths] - np.logaddexp2.reduce(totals[paths])
        spelt = np.empty((len(paths), len(survivors)), np.uint8)
        for depth in reversed(range(len(survivors))):
            paths, spelt[:, depth] = np.divmod(survivors[depth][paths], _CHOICES)
        yield from zip(spelt, log_shares, strict=True)


@kernel
def _add_scores(totals: Floats, key: Words, states: Words, turns: Ints, scores: np.ndarray) -> None:
    """Add the evidence for each state of one link. One hash serves eight of its turns."""
    words, block = states, -1
    by_byte = np.empty(256)
    for row in range(len(turns)):
        if turns[row] // 8 != block:
            block = turns[row] // 8
            words = siphash(key, states, np.full(len(states), block, np.uint64))
        for byte in range(256):
            by_byte[byte] = scores[row, byte * scores.shape[1] >> 8]
        shift = np.uint64(8 * (turns[row] % 8))
        for index in range(len(states)):
            totals[index] += by_byte[words[index] >> shift & np.uint64(255)]
