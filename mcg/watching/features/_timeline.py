"""From frames at any rate to one row a step."""

from collections.abc import Iterator

import numpy as np

from mcg._portable import Floats

_PHASES = 12  # So many offsets of the frames within a step are tried.
_MAX_GAP = 8  # In steps. A longer pause is left for the pilots to bridge.


def timelines(times: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield each candidate timeline, shape (steps, columns). A step with no frame is NaN.

    Either the clock is right, and the frame rate was changed by repeating or leaving out frames
    in some phase. Or the clock was changed, and each step has one frame, or two.
    """
    gaps = np.diff(times).clip(0)
    usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    tried = set()
    for step in (usual, 1.0, 2 * usual):
        clock = np.append(0.0, np.minimum(gaps / step, _MAX_GAP).cumsum())
        for phase in sorted((np.arange(_PHASES) + 0.5) / _PHASES, key=lambda x: abs(x - 0.5)):
            steps, first, counts = np.unique(
                (clock + phase).astype(int), return_index=True, return_counts=True
            )
            # Of a step's frames, the middle one is the least likely to be its neighbour's.
            chosen = np.full(steps[-1] + 1, -1)
            chosen[steps] = first + counts // 2
            signature = hash(chosen.tobytes())
            if signature not in tried:
                tried.add(signature)
                yield np.where(chosen[:, None] >= 0, rows[chosen], np.nan)
