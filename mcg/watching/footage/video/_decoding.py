"""Decoding a video as a player would show it: its main stream, upright, and in ordinary colours."""

import heapq
import logging
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg._utils.errors import McgError, missing_extra
from mcg._utils.files import PathLike
from mcg.watching.footage.logs import number
from mcg.watching.footage.video._frame_folder import frame_files

MAX_PIXELS = 4096 * 4096
"""A larger picture is refused before it is decoded."""

_LOGGER = logging.getLogger("mcg.watching")
_MAX_REORDER = 16  # H.264 stores a frame at most so far from where it is shown.
_CAPTURE_RATE_TAG = "com.android.capture.fps"  # The frames a second at which a phone filmed.
_MIN_SLOWDOWN = 1.5  # Ordinary clips have the tag too, with about their own rate.

# The transfer curves of high dynamic range, by their numbers in ITU-T H.273.
_PQ = 16  # The perceptual quantiser.
_HLG = 18  # Hybrid log-gamma.
_WHITE_NITS = 203  # Reference white, from ITU-R BT.2408.
_GAMMA = 2.4  # An ordinary display's, from ITU-R BT.1886.
# From the wide primaries of such video to the ordinary ones, in linear light.
_BT2020_TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], np.float32
)


class Picture(NamedTuple):
    """A decoded frame, with what is needed to show it.

    Attributes:
        frame: PyAV's.
        time: When it was filmed, in seconds, if that is known.
        pixel_aspect: A pixel's width over its height.
        is_mirrored: Whether its display matrix holds a reflection.
        scaler: PyAV's, to reuse.
    """

    frame: Any
    time: float | None
    pixel_aspect: float
    is_mirrored: bool
    scaler: Any

    def plain(self) -> Any:
        """Return a frame that needs no tags to be shown as it should."""
        frame = self.frame
        is_turned = frame.rotation or self.is_mirrored
        if self.pixel_aspect == 1 and not is_turned and frame.color_trc not in (_PQ, _HLG):
            return frame
        shown = np.ascontiguousarray(self.pixels(None, grey=False))
        return pyav().VideoFrame.from_ndarray(shown, "rgb24")

    def pixels(self, most: int | None, *, grey: bool) -> np.ndarray:
        """Return the bytes that are shown, scaled down to at `most` so many pixels."""
        frame = self.frame
        size = np.array([frame.width * self.pixel_aspect, frame.height])
        size *= min(((most or frame.width * frame.height) / size.prod()) ** 0.5, 1)
        width, height = size.round().astype(int).clip(1).tolist()
        is_hdr = frame.color_trc in (_PQ, _HLG)
        is_whole = (width, height) == (frame.width, frame.height)
        if grey and is_whole and frame.format.name == "yuv420p" and not is_hdr:
            plane = frame.planes[0]
            luma = np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[:height, :width]
            return self._upright(luma)
        form = [["rgb24", "gray"], ["rgb48le", "gray16le"]][is_hdr][grey]
        scaled = self.scaler.reformat(frame, width, height, form, interpolation="AREA", threads=1)
        pixels = scaled.to_ndarray()
        if is_hdr:
            light = _light(frame.color_trc)[pixels]
            # A filmed screen may be far brighter than white. Grey keeps that detail, for a pixel
            # watcher, while a tracker needs the game's own colours.
            light = light / (1 + light) if grey else (light @ _BT2020_TO_BT709.T).clip(0, 1)
            pixels = (255 * light ** (1 / _GAMMA)).round().astype(np.uint8)
        return self._upright(pixels)

    def _upright(self, pixels: np.ndarray) -> np.ndarray:
        quarter_turns = round(self.frame.rotation / 90)
        # FFmpeg gives a mirrored frame's angle as if it were first flipped top to bottom.
        return np.rot90(pixels[::-1] if self.is_mirrored else pixels, quarter_turns)


def decode(path: PathLike, frame_rate: float | None = None) -> Iterator[Picture]:
    """Yield the frames of a video or a folder that can be decoded. A damaged one counts as lost.

    `frame_rate` is the frames a second at which they were filmed, whatever the file says.
    """
    if Path(path).is_dir():
        pictures = _folder_pictures(path, frame_rate)
    else:
        pictures = _with_times_in_order(_file_pictures(path, frame_rate))
    first = next(pictures, None)
    if first is None:
        raise McgError(
            f"{path} holds no video that can be read: it is cut short or damaged, or it is not "
            "MP4, WebM, GIF or a .csv log"
        )
    yield first
    yield from pictures


def _folder_pictures(folder: PathLike, frame_rate: float | None) -> Iterator[Picture]:
    for index, path in enumerate(frame_files(folder)):
        for picture in islice(_file_pictures(path, None), 1):
            yield picture._replace(time=index / frame_rate if frame_rate else None)


def _file_pictures(path: PathLike, frame_rate: float | None) -> Iterator[Picture]:
    av = pyav()
    # A playlist could name other files and addresses, so no protocol is allowed.
    options = {"options": {"protocol_whitelist": "none"}, "metadata_errors": "replace"}
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise McgError(f"cannot read {path}: {error.strerror}") from error
    # What came before a broken end is still footage.
    with file, suppress(av.FFmpegError, OSError), av.open(file, "r", **options) as container:
        streams = [each for each in container.streams.video if each.codec_context]
        if not streams:
            return
        stream = max(streams, key=_prominence)
        _check_size(stream, path)
        aspect = float(stream.sample_aspect_ratio or 1)
        slowdown = _slowdown(container, stream, frame_rate, path)
        scaler = av.video.reformatter.VideoReformatter()
        is_mirrored = False
        for index, frame in enumerate(_frames(container, stream)):
            _check_size(frame, path)
            if index == 0:
                is_mirrored = _is_mirrored(frame)
            if frame.time is not None:
                time = frame.time / slowdown
            else:
                time = index / frame_rate if frame_rate else None
            yield Picture(frame, time, aspect, is_mirrored, scaler)


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    for packet in container.demux(stream):
        with suppress(pyav().InvalidDataError):
            yield from packet.decode()


def _with_times_in_order(pictures: Iterator[Picture]) -> Iterator[Picture]:
    """Give each frame the earliest time that is left among its neighbours.

    A decoder gives frames in the order in which they are shown. But AVI stores no presentation
    times, so a B-frame comes with the time of its place in the file, as in copies made from AVI.
    """
    held: deque[Picture] = deque()
    times: list[float] = []  # A heap.
    released = -math.inf
    for picture in chain(pictures, [None]):
        # The order ends with the footage, at a frame with no time, and where a clock starts again.
        time = picture.time if picture else None
        ends_order = time is None or time < released
        while len(held) > (0 if ends_order else _MAX_REORDER):
            released = heapq.heappop(times)
            yield held.popleft()._replace(time=released)
        if ends_order:
            released = -math.inf
        if picture and time is None:
            yield picture
        elif picture and time is not None:
            held.append(picture)
            heapq.heappush(times, time)


def _slowdown(container: Any, stream: Any, frame_rate: float | None, path: PathLike) -> float:
    """Return how many times slower the video plays than it was filmed."""
    stored_rate = float(stream.average_rate or stream.guessed_rate or 0)
    if not stored_rate:
        return 1.0
    if frame_rate:
        return frame_rate / stored_rate
    tags = {name.lower(): text for name, text in (container.metadata | stream.metadata).items()}
    capture_rate = number(tags.get(_CAPTURE_RATE_TAG, ""))
    # Frames that are dropped, as in dim light, lower the average rate but not the nominal one.
    slowdown = (capture_rate or 0) / float(stream.guessed_rate or stored_rate)
    if not _MIN_SLOWDOWN <= slowdown < math.inf:
        return 1.0
    _LOGGER.info("%s is read as slow motion, filmed at %g frames a second", path, capture_rate)
    return slowdown


def _is_mirrored(frame: Any) -> bool:
    side_data = frame.side_data.get("DISPLAYMATRIX")
    if side_data is None:
        return False
    matrix = np.frombuffer(side_data, np.int32).reshape(3, 3)
    return bool(np.linalg.det(matrix[:2, :2]) < 0)


def pyav() -> Any:
    """Return the module `av`."""
    try:
        import av
    except ImportError as error:
        raise missing_extra("video", "video") from error
    return av


def _prominence(stream: Any) -> tuple[bool, bool, int]:
    """A file may also hold a cover picture, a thumbnail or a second camera."""
    flags = pyav().stream.Disposition
    is_still = bool(stream.disposition & flags.attached_pic) or stream.frames == 1
    return not is_still, bool(stream.disposition & flags.default), stream.width * stream.height


def _check_size(picture: Any, path: PathLike) -> None:
    if picture.width * picture.height > MAX_PIXELS:
        raise McgError(
            f"{path} is {picture.width:,} by {picture.height:,} pixels, and at most "
            f"{MAX_PIXELS:,} in all are read; scale it down, or crop it to the game"
        )


@cache
def _light(curve: int) -> np.ndarray:
    """Return the light, as a multiple of white, for each 16-bit signal (ITU-R BT.2100)."""
    signal = np.linspace(0, 1, 2**16)
    if curve == _PQ:
        power = signal ** (32 / 2523)
        ratio = (power - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * power)
        nits = 10_000 * ratio ** (8192 / 1305)
    else:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        nits = 1000 * np.where(signal <= 0.5, signal**2 / 3, bright) ** 1.2
    return (nits / _WHITE_NITS).astype(np.float32)
