"""Video files through PyAV, one frame at a time."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcg._utils.files import PathLike
from mcg.watching.footage.video._decoding import decode, pyav

Frame = NDArray[np.uint8]
"""A picture of shape (height, width, 3), in red, green and blue."""

_Box = tuple[int, int, int, int]  # Width, height, left and top.
_BLACK = 32  # The most that a bar's brightness reaches, of 255.
_FRAMES_BETWEEN_CROPS = 16  # The bars are looked for again after so many.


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

    A frame with only two axes holds the planes of YUV 4:2:0, one under another.
    """
    av = pyav()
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
    grey = pyav().video.reformatter.VideoReformatter()
    layout, box, graph = None, (0, 0, 0, 0), None
    for index, decoded in enumerate(decode(path, frame_rate)):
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
    return ((each.time, each.pixels(None, grey=False).copy()) for each in decode(path))


def read_grey_video(
    path: PathLike, rate: float, most: int, frame_rate: float | None = None
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each frame's time in seconds, and its brightness in at `most` so many pixels.

    Frames that have no times are taken to come at `rate` a second, unless `frame_rate` is given.
    """
    for index, picture in enumerate(decode(path, frame_rate)):
        time = index / rate if picture.time is None else picture.time
        yield time, picture.pixels(most, grey=True).copy()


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
    graph = pyav().filter.Graph()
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
