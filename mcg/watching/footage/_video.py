"""Video through PyAV, one frame at a time, from a file or a folder of numbered pictures.

It is decoded as a player would show it: its main stream, upright, and in ordinary colours.
"""

import heapq
import logging
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from fractions import Fraction
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._utils.errors import McgError, missing_extra
from mcg._utils.files import PathLike
from mcg.watching.footage._table import number

Frame = NDArray[np.uint8]
"""A picture of shape (height, width, 3), in red, green and blue."""

_Box = tuple[int, int, int, int]  # Width, height, left and top.
_BLACK = 32  # The most that a bar's brightness reaches, of 255.
_FRAMES_BETWEEN_CROPS = 16  # The bars are looked for again after so many.
_MAX_CRF = 51  # x264 would take a larger one as this.
_PRESETS = ["ultrafast", "superfast", "veryfast", "faster", "fast", "medium"]
_PRESETS += ["slow", "slower", "veryslow", "placebo"]
_PICTURE_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_NUMBER = re.compile(r"\d+")
_MAX_PIXELS = 4096 * 4096  # A larger picture is refused before it is decoded.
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


class Screen(NamedTuple):
    """How a game draws itself.

    Attributes:
        height: In pixels.
        width: In pixels.
        rate: Steps a second.
        lit: Whether its edges are bright, so that black bars can be told from it.
    """

    height: int
    width: int
    rate: float
    lit: bool

    @classmethod
    def of(cls, frame: Frame, rate: float) -> "Screen":
        """Describe a game from one of its frames."""
        height, width = frame.shape[:2]
        brightness = frame @ np.array([0.299, 0.587, 0.114])
        return cls(height, width, rate, _lit_box(brightness, 1.5 * _BLACK) == (width, height, 0, 0))


def write_video(
    frames: Iterable[Frame],
    target: str | Path | BinaryIO,
    rate: float,
    *,
    crf: int,
    scale: float = 1.0,
    preset: str = "medium",
) -> None:
    """Write H.264 in MP4, at `rate` frames a second and `scale` times the size.

    A frame with only two axes holds the planes of YUV 4:2:0, one under another. `crf` is x264's
    constant rate factor, from 0 (lossless) to 51, and `preset` is one of its presets.
    """
    for name, value in (("the frame rate", rate), ("the scale", scale)):
        if not 0 < value < math.inf:
            raise McgError(f"{name} must be a positive number, not {value}")
    if not 0 <= crf <= _MAX_CRF:
        raise McgError(f"the constant rate factor must be from 0 to {_MAX_CRF}, not {crf}")
    if preset not in _PRESETS:
        raise McgError(f"the preset must be one of {', '.join(_PRESETS)}, not {preset!r}")
    av = _pyav()
    converter = av.video.reformatter.VideoReformatter()
    with (
        Path(target).open("wb") if isinstance(target, str | Path) else nullcontext(target) as file,
        av.open(file, "w", "mp4") as container,
    ):
        stream = container.add_stream(
            "libx264", Fraction(rate).limit_denominator(1001), {"crf": str(crf), "preset": preset}
        )
        stream.thread_count = 1  # The same frames then give the same file on any number of cores.
        for index, frame in enumerate(frames):
            form = "rgb24" if frame.ndim == 3 else "yuv420p"
            picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), form)
            if index == 0:  # Colour has half the resolution, so sides must be even.
                sides = picture.height, picture.width
                stream.height, stream.width = (2 * round(n * scale / 2) for n in sides)
            picture = converter.reformat(picture, stream.width, stream.height, "yuv420p", threads=1)
            container.mux(stream.encode(picture))
        container.mux(stream.encode())


def read_video(
    path: PathLike, screen: Screen, frame_rate: float | None = None
) -> Iterator[tuple[float, Frame]]:
    """Yield each frame with its time in seconds, without black bars and at the game's own size.

    `frame_rate` is the frames a second at which it was filmed, whatever the file says.
    """
    grey = _pyav().video.reformatter.VideoReformatter()
    layout, box, graph = None, (0, 0, 0, 0), None
    for index, decoded in enumerate(_decode(path, frame_rate)):
        picture = decoded.plain()
        form = picture.width, picture.height, picture.format.name
        if index % _FRAMES_BETWEEN_CROPS == 0 or layout != (form, box):
            box = _picture_box(grey.reformat(picture, format="gray").to_ndarray(), screen)
        if graph is None or layout != (form, box):
            layout, graph = (form, box), _crop_and_scale(picture, box, screen)
        time = index / screen.rate if decoded.time is None else decoded.time
        graph.push(picture)
        yield time, graph.pull().to_ndarray()


def read_frames(path: PathLike) -> Iterator[tuple[float | None, Frame]]:
    """Yield each frame as it is shown, with its time in seconds if it has one."""
    return ((each.time, each.pixels(None, grey=False).copy()) for each in _decode(path))


def read_grey_video(
    path: PathLike, rate: float, most: int, frame_rate: float | None = None
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each frame's time in seconds, and its brightness in at `most` so many pixels.

    Frames that have no times are taken to come at `rate` a second, unless `frame_rate` is given.
    """
    for index, picture in enumerate(_decode(path, frame_rate)):
        time = index / rate if picture.time is None else picture.time
        yield time, picture.pixels(most, grey=True).copy()


def frame_files(folder: PathLike) -> list[Path]:
    """Return the pictures in the order of the numbers in their names, so that 9 is before 10."""
    try:
        files = [path for path in Path(folder).iterdir() if _is_frame(path)]
    except OSError as error:
        raise McgError(f"cannot read {folder}: {error.strerror}") from error
    if not files:
        raise McgError(f"{folder} is a folder with no numbered pictures, such as 0001.png")
    series = sorted({_NUMBER.sub("#", path.name) for path in files})
    if len(series) > 1:
        raise McgError(
            f"{folder} holds several series of pictures, such as {series[0]} and {series[1]}; "
            "keep the frames of one video in a folder of their own"
        )
    return sorted(files, key=lambda path: [int(number) for number in _NUMBER.findall(path.stem)])


def _is_frame(path: Path) -> bool:
    is_hidden = path.name.startswith(".")  # macOS leaves a hidden twin of each file on some disks.
    return (
        path.suffix.lower() in _PICTURE_SUFFIXES
        and bool(_NUMBER.search(path.stem))
        and not is_hidden
    )


def _picture_box(brightness: np.ndarray, screen: Screen) -> _Box:
    """Find the game between its bars. A dark game is taken to be centred, in its own shape."""
    height, width = brightness.shape
    if screen.lit:
        return _lit_box(brightness, _BLACK) or (width, height, 0, 0)
    zoom = min(height / screen.height, width / screen.width)
    tall, wide = round(screen.height * zoom), round(screen.width * zoom)
    top, left = (height - tall) // 2, (width - wide) // 2
    bars = np.concatenate([brightness[:top].ravel(), brightness[:, :left].ravel()])
    if bars.size and bars.mean() < _BLACK:
        return wide, tall, left, top
    return width, height, 0, 0


def _lit_box(brightness: np.ndarray, black: float) -> _Box | None:
    """Bound the rows and columns that are lit along much of their length, unlike a caption's."""
    lit = brightness > black
    by_row, by_column = lit.sum(axis=1), lit.sum(axis=0)
    rows = np.flatnonzero(by_row > 0.6 * by_row.max())
    columns = np.flatnonzero(by_column > 0.6 * by_column.max())
    if min(len(rows), len(columns)) < 2:
        return None
    left, top = int(columns[0]), int(rows[0])
    return int(columns[-1]) + 1 - left, int(rows[-1]) + 1 - top, left, top


def _crop_and_scale(picture: Any, box: _Box, screen: Screen) -> Any:
    graph = _pyav().filter.Graph()
    graph.threads = 1
    graph.link_nodes(
        graph.add_buffer(
            width=picture.width,
            height=picture.height,
            format=picture.format,
            time_base=picture.time_base or Fraction(1, 1000),
        ),
        graph.add("crop", "{}:{}:{}:{}:exact=1".format(*box)),
        graph.add("scale", f"{screen.width}:{screen.height}:flags=bicubic"),
        graph.add("format", "yuv420p"),  # Scaling and then converting is quicker than both at once.
        graph.add("scale"),
        graph.add("format", "rgb24"),
        graph.add("buffersink"),
    ).configure()
    return graph


class _Picture(NamedTuple):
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
        return _pyav().VideoFrame.from_ndarray(shown, "rgb24")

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


def _decode(path: PathLike, frame_rate: float | None = None) -> Iterator[_Picture]:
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


def _folder_pictures(folder: PathLike, frame_rate: float | None) -> Iterator[_Picture]:
    for index, path in enumerate(frame_files(folder)):
        for picture in islice(_file_pictures(path, None), 1):
            yield picture._replace(time=index / frame_rate if frame_rate else None)


def _file_pictures(path: PathLike, frame_rate: float | None) -> Iterator[_Picture]:
    av = _pyav()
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
            if frame.time is not None and slowdown:
                time = frame.time / slowdown
            else:
                time = index / frame_rate if frame_rate else None
            yield _Picture(frame, time, aspect, is_mirrored, scaler)


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    for packet in container.demux(stream):
        with suppress(_pyav().InvalidDataError):
            yield from packet.decode()


def _with_times_in_order(pictures: Iterator[_Picture]) -> Iterator[_Picture]:
    """Give each frame the earliest time that is left among its neighbours.

    A decoder gives frames in the order in which they are shown. But AVI stores no presentation
    times, so a B-frame comes with the time of its place in the file, as in copies made from AVI.
    """
    held: deque[_Picture] = deque()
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
    """Return how many times slower the video plays than it was filmed.

    It is 0 if the file states no rate to compare `frame_rate` with, so that frames are counted.
    """
    stored_rate = float(stream.average_rate or stream.guessed_rate or 0)
    if not stored_rate:
        return 0.0 if frame_rate else 1.0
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


def _pyav() -> Any:
    """Return the module `av`."""
    try:
        import av
    except ImportError as error:
        raise missing_extra("video", "video") from error
    return av


def _prominence(stream: Any) -> tuple[bool, bool, int]:
    """A file may also hold a cover picture, a thumbnail or a second camera."""
    flags = _pyav().stream.Disposition
    is_still = bool(stream.disposition & flags.attached_pic) or stream.frames == 1
    return not is_still, bool(stream.disposition & flags.default), stream.width * stream.height


def _check_size(picture: Any, path: PathLike) -> None:
    if picture.width * picture.height > _MAX_PIXELS:
        raise McgError(
            f"{path} is {picture.width:,} by {picture.height:,} pixels, and at most "
            f"{_MAX_PIXELS:,} in all are read; scale it down, or crop it to the game"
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
