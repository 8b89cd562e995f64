"""Testing whether footage holds a known block, by an e-value: a statistic whose mean is at most 1.

The null hypothesis is that it does not. It may hold another block under the same key, which shares
the pilots. So the pilots only say where the frames are, and the other variates give the evidence:

    E = sum over paths of P(path | pilots) * likelihood ratio of the other variates on the path

Those variates are independent of the footage and the pilots. So each ratio has a mean of one,
however poor the densities, provided that no position counts twice. One path's term is a lower
bound on E, so any search for a good path keeps it valid.

The mean of e-values is one too. So with a key, half of the weight goes to format 1, and the rest in
equal parts to all nonces. Again one term is a lower bound, however its nonce was found. The spine
values of a nonce's carried part are no evidence, as every block with that nonce has them.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcg.codes.spinal._alignment import ABSENT, KnownVariates, SoftDecisions, align, best_model
from mcg.codes.spinal._decoder import CycleSearch
from mcg.codes.spinal._encoder import CARRIED_BYTES, PERIOD, SEARCHED_BITS, SpinalCode
from mcg.codes.spinal._nonce import NonceSearch
from mcg.codes.spinal._spine import CHUNK_BITS, MessageBlock, chunk_count

_PREFIX_DECAY = 0.75  # Of the risk that is allowed for each longer shared prefix.


class BlockTest:
    """Tests for any of some blocks, in each format and with any nonce that their secret allows."""

    def __init__(self, secret: bytes, dimensions: int, blocks: list[MessageBlock]) -> None:
        self._blocks = blocks
        self._detectors = [Detector(SpinalCode(secret, dimensions), block) for block in blocks]
        self._nonces = NonceSearch(secret, dimensions) if secret else None

    def bits(self, decisions: SoftDecisions) -> Iterator[float]:
        """Yield lower bounds on log2 of one e-value, the quickest to compute first."""
        cost = math.log2(len(self._blocks) * (2 if self._nonces else 1))
        for detector in self._detectors:
            yield detector.bits(decisions) - cost
        cost += SEARCHED_BITS + 8 * CARRIED_BYTES
        for code in self._nonces.codes(decisions) if self._nonces else ():
            alignment = align(code, decisions)
            if not alignment:
                continue
            positions, densities, _ = alignment.by_position()
            own = positions % alignment.spacing != 0
            for block in self._blocks if own.any() else ():
                sent = block._replace(data=bytes(CARRIED_BYTES) + block.data)
                search = CycleSearch(code, len(sent.data), positions[own], densities[own])
                yield Detector(code, search.likeliest_block(sent)).bits(decisions) - cost


class Detector:
    """Weighs soft decisions for one block under one code."""

    def __init__(self, code: SpinalCode, block: MessageBlock) -> None:
        self._code, self._size = code, len(block.data)
        self._spacing = code.spacing_of(self._size)
        self._all = KnownVariates(np.arange(PERIOD), code.variates(block))
        self._pilots = KnownVariates(*(part[:: self._spacing].copy() for part in self._all))

    def bits(self, decisions: SoftDecisions) -> float:
        """Return log2 of an e-value. Without the block, it reaches b with probability <= 2**-b."""
        found = best_model(decisions, self._all)
        if not found or found.evidence <= 0:
            return -math.inf
        model = found.model
        path = model.likeliest_path(self._all, found.offsets)
        log_posterior = model.path_bits(self._pilots, path) - model.sweep(self._pilots)[0]
        frames = np.flatnonzero((path != ABSENT) & (path % self._spacing != 0))
        return log_posterior - found.cost + self._own_bits(path[frames], model.ratios[frames])

    def _own_bits(self, positions: np.ndarray, ratios: np.ndarray) -> float:
        """Return the evidence of the variates at `positions` that another block would not share."""
        ratios = ratios / ratios.mean(axis=2, keepdims=True, dtype=np.float64)
        # Of the frames at one position, the most confident counts. No variate has a say in that.
        order = np.argsort(-(ratios * np.log2(ratios)).sum(axis=(1, 2)), kind="stable")
        positions, first = np.unique(positions[order], return_index=True)
        bins = self._all.variates[positions] // (256 // ratios.shape[2])
        scores = np.log2(np.take_along_axis(ratios[order[first]], bins[..., None], axis=2))
        spines, _ = self._code.schedule(self._size, positions)
        chunks = chunk_count(self._size - self._code.carried_bytes)
        carried = chunk_count(self._size) - chunks
        by_spine = np.bincount(spines.ravel(), scores.ravel(), carried + chunks)[carried:]
        # Another block of this size starts with the same j chunks with probability 4**-j, and then
        # shares j spine values. So the evidence must stand without the first j, for every j. Each
        # case gets a part of the risk, which goes further as the case is rarer.
        shared = np.arange(chunks)
        remaining = by_spine[::-1].cumsum()[::-1][:chunks]
        log_parts = math.log2(1 - _PREFIX_DECAY) + shared * math.log2(_PREFIX_DECAY)
        return float((remaining + log_parts + CHUNK_BITS * shared).min())
