"""The backend of watchers that read raw pixels, wherever the game is in the picture."""

from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.codes.spinal import SoftDecisions
from mcg.watching._backend import Backend, Segment, Source, cut_into_segments
from mcg.watching.footage import read_grey_video
from mcg.watching.pixels._scene import opencv

_MAX_PIXELS = 250_000  # A larger frame is scaled down at once.
_SEGMENT_BYTES = 480_000_000  # The most memory that a segment's frames take.
_SEGMENT_FRAMES = 4096  # The most frames in a segment, however small they are.


class PixelBackend(Backend):
    """A network over motion patches, with a search for the game's place and its clock."""

    def segments(self, source: Source) -> Iterator[Segment]:
        """Hold a segment's frames until the next is asked for."""
        if source.tracker:
            raise McgError("the watcher reads raw pixels, and takes no tracker")
        return self._segments(source)

    def failure_hint(self) -> str:
        """Name what the search rests on."""
        return (
            "the game is not in the picture, or is too small, blurred, tilted or covered, or is "
            "in slow motion and needs --frame-rate"
        )

    def card(self) -> str:
        """Add that it needs no tracker."""
        return f"{super().card()}It is also warped, blurred and noisy. No tracker is needed.\n"

    @cached_property
    def _network(self) -> Any:
        from mcg.watching.pixels._network import PixelNetwork  # It needs PyTorch.

        return PixelNetwork.of(self.dimensions, self.tensors)

    def _segments(self, source: Source) -> Iterator[Segment]:
        opencv()  # If it is missing, say so before decoding.
        rate = self.config["screen"]["rate"]
        video = read_grey_video(source.path, rate, _MAX_PIXELS, source.frame_rate)
        for times, frames in cut_into_segments(video, _cut_at):
            with closing(self._candidates(times, frames, rate)) as candidates:
                yield Segment(min(len(times), np.ptp(times) * rate + 1), candidates)
            frames.clear()  # Or two segments' frames would be held at once.

    def _candidates(
        self, times: Floats, frames: list[np.ndarray], rate: float
    ) -> Generator[SoftDecisions, None, bool]:
        from mcg.watching.pixels._network import locate_and_read  # It needs PyTorch.

        side = self.config["canvas"]
        return (yield from locate_and_read(self._network, side, frames, times, rate))


def _cut_at(_: list[float], frames: list[np.ndarray]) -> int:
    """A segment ends before the frame that would overfill it, or that has another size."""
    earlier, latest = len(frames) - 1, frames[-1]
    is_full = earlier >= min(_SEGMENT_BYTES / latest.size, _SEGMENT_FRAMES)
    return earlier if is_full or latest.shape != frames[0].shape else 0
