"""From frames at any rate to one row a step."""

from collections.abc import Iterable, Iterator

import numpy as np

from mcg.portable import Floats

Sample = tuple[float, Floats]
"""A frame's time in steps of the game, and its numbers."""

_PHASES = 12
_MAX_GAP = 8  # In steps. A longer pause is left for the pilots to bridge.
_MAX_FRAMES_A_STEP = 16


def cut_into_segments(samples: Iterable[Sample], steps: int) -> Iterator[tuple[Floats, Floats]]:
    """Cut footage into segments of about `steps` steps, and yield their times and rows.

    The last takes in what is left over, so that none is too short to align.
    """
    held: list[Sample] = []
    for sample in samples:
        held.append(sample)
        covered = min(len(held), abs(sample[0] - held[0][0]))
        if covered >= 1.5 * steps or len(held) >= _MAX_FRAMES_A_STEP * steps:
            cut = 2 * len(held) // 3
            yield _arrays(held[:cut])
            held = held[cut:]
    if held:
        yield _arrays(held)


def timelines(times: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield each way in which frames may fall on steps. A step with no frame is a row of NaN.

    Either the clock is right, and the frame rate was changed by repeating or leaving out frames
    in some phase. Or the clock was changed, and each step has one frame, or two.
    """
    gaps = np.diff(times).clip(0)
    usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    tried = set()
    for step in (usual, 1.0, 2 * usual):
        clock = np.append(0.0, np.minimum(gaps / step, _MAX_GAP).cumsum())
        for phase in sorted((np.arange(_PHASES) + 0.5) / _PHASES, key=lambda x: abs(x - 0.5)):
            places, first, counts = np.unique(
                (clock + phase).astype(int), return_index=True, return_counts=True
            )
            # Of a step's frames, the middle one is the least likely to be its neighbour's.
            chosen = np.full(places[-1] + 1, -1)
            chosen[places] = first + counts // 2
            if (signature := hash(chosen.tobytes())) not in tried:
                tried.add(signature)
                yield np.where(chosen[:, None] >= 0, rows[chosen], np.nan)


def _arrays(samples: list[Sample]) -> tuple[Floats, Floats]:
    times, rows = zip(*samples, strict=True)
    return np.array(times), np.array(rows)
