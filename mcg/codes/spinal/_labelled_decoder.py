"""Reading a labelled block of unknown size, which may fill only a part of what was seen.

Labels that carry no block count against every candidate, so a block is lost among many of them
unless they are left out. The search therefore has a root for each size and each window, which is a
run of consecutive labels. The roots share a beam, in which the wrong ones soon die out. All roots
of all searches also share one risk, so a wrong block passes with a probability of 2**-32 at most.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcg.codes.spinal._beam_search import SAFETY_BITS, verified_block
from mcg.codes.spinal._labelled_code import LabelledCode, LabelledEncoder, levels_of
from mcg.codes.spinal._spine import CHUNK_BITS, MessageBlock, chunk_count
from mcg.codes.spinal._window_search import Observations, Window, WindowSearch

# Each search in turn: whether it tries windows, its beam's width, and its share of the risk.
_SEARCHES = ((False, 512, 1 / 32), (False, 65536, 27 / 32), (True, 65536, 4 / 32))
_PATHS_A_LABEL = 48  # Few labels make few windows, whose beam need be no wider than this.
_SEGMENT_LABELS = 4096  # More labels than this are searched in overlapping segments.
_SHORTEST_WINDOW = 64  # In labels.
_WINDOW_GROWTH = 2**0.5  # The ratio of one length of window to the next.
_WINDOW_STRIDE = 1 / 6  # Windows of one length start this share of it apart.
_ROOT_BITS = 6  # About what it takes to tell the size.


def read_labelled(code: LabelledCode, seen: Observations) -> MessageBlock | None:
    """Return the first block that is verified, if any is."""
    if len(np.unique(seen.labels)) < len(seen.labels):
        raise ValueError("a label comes twice")
    stride = _SEGMENT_LABELS // 2
    starts = range(0, max(len(seen.labels) - stride, 1), stride)
    for in_windows, width, share in _SEARCHES:
        bits = SAFETY_BITS + math.log2(len(starts) / share)
        for start in starts:
            part = slice(start, start + _SEGMENT_LABELS)
            segment = Observations(seen.labels[part], seen.rows[part], seen.scores)
            count = len(segment.labels)
            windows = list(_windows(count)) if in_windows else [Window(0, count, 0.0)]
            search = WindowSearch(code, segment, windows)
            if not len(search.sizes):
                continue
            beam = min(width, _PATHS_A_LABEL * count) if in_windows else width
            block = verified_block(search, beam, bits)
            if block:
                return block
    return None


def safety_factor(encoder: LabelledEncoder, seen: Observations) -> float:
    """Return the evidence for a known block, over the least that a reader needs.

    The chunks and the check must each have enough, so it is the smaller of their two ratios.
    """
    evidence, chunks = seen.evidence(encoder.variates(seen.labels)), chunk_count(encoder.size)
    is_check = levels_of(seen.labels, encoder.size) == chunks
    found = evidence[~is_check].sum() / (CHUNK_BITS * chunks + _ROOT_BITS)
    return float(min(found, evidence[is_check].sum() / SAFETY_BITS))


def _windows(count: int) -> Iterator[Window]:
    """Yield windows of every length that is less than `count`. All lengths are equally likely."""
    lengths, length = [], float(_SHORTEST_WINDOW)
    while length < count:
        lengths.append(int(length))
        length *= _WINDOW_GROWTH
    for length in lengths:
        places = math.ceil((count / length - 1) / _WINDOW_STRIDE) + 1
        for start in np.linspace(0, count - length, places).astype(int).tolist():
            yield Window(start, start + length, -math.log2(len(lengths) * places))
