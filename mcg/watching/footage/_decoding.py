"""Decoding a video as a player would show it: its main stream, upright, and in ordinary colours."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcg._errors import McgError, missing_extra
from mcg._files import PathLike

MAX_PIXELS = 4096 * 4096

_PQ, _HLG = 16, 18  # The transfer curves of HDR, by their numbers in ITU-T H.273.
_WHITE_NITS, _GAMMA = 203, 2.4  # ITU-R BT.2408's reference white, and BT.1886's display.
_BT2020_TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], np.float32
)


class Picture(NamedTuple):
    """A decoded frame of PyAV's, its pixels' width over their height, and a scaler to reuse."""

    frame: Any
    pixel_aspect: float
    scaler: Any

    def plain(self) -> Any:
        """Return a frame that needs no tags to be shown as it should."""
        frame = self.frame
        if self.pixel_aspect == 1 and not frame.rotation and frame.color_trc not in (_PQ, _HLG):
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
            return np.rot90(luma, round(frame.rotation / 90))
        form = [["rgb24", "gray"], ["rgb48le", "gray16le"]][is_hdr][grey]
        scaled = self.scaler.reformat(frame, width, height, form, interpolation="AREA", threads=1)
        pixels = scaled.to_ndarray()
        if is_hdr:
            light = _light(frame.color_trc)[pixels]
            # A filmed screen may be far brighter than white. Grey keeps that detail, for a pixel
            # watcher, while a tracker needs the game's own colours.
            light = light / (1 + light) if grey else (light @ _BT2020_TO_BT709.T).clip(0, 1)
            pixels = (255 * light ** (1 / _GAMMA)).round().astype(np.uint8)
        return np.rot90(pixels, round(frame.rotation / 90))


def decode(path: PathLike) -> Iterator[Picture]:
    """Yield the frames that can be decoded. A damaged one counts as lost."""
    av, count = pyav(), 0
    # A playlist could name other files and addresses, so no protocol is allowed.
    options = {"options": {"protocol_whitelist": "none"}, "metadata_errors": "replace"}
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise McgError(f"cannot read {path}: {error.strerror}") from error
    # What came before a broken end is still footage.
    with file, suppress(av.FFmpegError, OSError), av.open(file, "r", **options) as container:
        streams = [each for each in container.streams.video if each.codec_context]
        if stream := max(streams, key=_prominence, default=None):
            _check_size(stream, path)
            aspect = float(stream.sample_aspect_ratio or 1)
            scaler = av.video.reformatter.VideoReformatter()
            for packet in container.demux(stream):
                with suppress(av.InvalidDataError):
                    for frame in packet.decode():
                        _check_size(frame, path)
                        count += 1
                        yield Picture(frame, aspect, scaler)
    if not count:
        raise McgError(
            f"{path} holds no video that can be read: it is cut short or damaged, or it is not "
            "MP4, WebM, GIF or a .csv log"
        )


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
