"""The kind of watcher that reads raw pixels, wherever the game is in the picture."""

from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from mcg._errors import McgError
from mcg.codes.spinal import SoftDecisions
from mcg.watching._backend import Kind, Segment, Source
from mcg.watching.footage.video import read_grey_video
from mcg.watching.pixels._canvas import opencv

_MAX_PIXELS = 250_000  # A larger frame is scaled down at once.
_SEGMENT_BYTES, _SEGMENT_FRAMES = 480_000_000, 4096


class PixelKind(Kind):
    """A network over motion patches, with a search for the game's place and its clock."""

    def segments(self, source: Source) -> Iterator[Segment]:
        """Hold a segment's frames until the next is asked for."""
        if source.tracker:
            raise McgError("the watcher reads raw pixels, and takes no tracker")
        return self._segments(source)

    def cause(self) -> str:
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
        from mcg.watching.pixels._pixel_network import PixelNetwork  # It needs PyTorch.

        return PixelNetwork.of(self.dimensions, self.tensors)

    def _segments(self, source: Source) -> Iterator[Segment]:
        opencv()  # If it is missing, say so before decoding.
        rate = self.about["screen"]["rate"]
        times: list[float] = []
        frames: list[np.ndarray] = []
        for time, frame in read_grey_video(source.path, rate, _MAX_PIXELS, source.frame_rate):
            is_full = len(frames) >= min(_SEGMENT_BYTES / frame.size, _SEGMENT_FRAMES)
            if is_full or (frames and frame.shape != frames[0].shape):
                yield from self._segment(times, frames, rate)
                times, frames = [], []
            times.append(time)
            frames.append(frame)
        yield from self._segment(times, frames, rate)

    def _segment(
        self, times: list[float], frames: list[np.ndarray], rate: float
    ) -> Iterator[Segment]:
        def candidates() -> Generator[SoftDecisions, None, bool]:
            from mcg.watching.pixels._locating import readings  # It needs PyTorch.

            side = self.about["canvas"]
            return (yield from readings(self._network, side, frames, np.array(times), rate))

        with closing(candidates()) as lazy:
            yield Segment(min(len(times), np.ptp(times) * rate + 1), lazy)
        frames.clear()
