"""What may happen to footage on its way to a reader, by name.

None of it shares code with the augmentation that watchers are trained under.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mcg._errors import McgError
from mcg._files import PathLike, atomic_file, check_writable
from mcg.eval._camera import film
from mcg.eval._edits import EDITS, Rng
from mcg.portable import Floats, checked_seed
from mcg.watching import Frame, View, opencv, read_frames, write_video

_CRF = 23  # FFmpeg's default.
_MIN_SIDE = 400  # Nobody shows a game smaller, so Atari's pixels are doubled.


class _Strengths(NamedTuple):
    """The strengths that `all` stands for, the first being the default, and their bounds."""

    usual: tuple[float, ...] = (0,)
    least: float = 0
    most: float = 0


_VIDEO = {
    "none": _Strengths(),
    "mirror": _Strengths(),
    "rotate": _Strengths((10, 90), 0, 360),
    "resize": _Strengths((0.55,), 0.05, 4),
    "perspective": _Strengths((0.5,), 0, 0.9),
    "crop": _Strengths((0.85, 0.71), 0.05, 1),
    "brightness": _Strengths((0.5, 1.5), 0, 10),
    "contrast": _Strengths((0.5, 1.5), 0, 10),
    "saturation": _Strengths((0.5, 1.5), 0, 10),
    "hue": _Strengths((0.25,), 0, 1),
    "grey": _Strengths(),
    "blur": _Strengths((9,), 1, 99),
    "crf": _Strengths((30, 40, 50), 0, 51),
    "caption": _Strengths(),
    "window": _Strengths(),
    "tripod": _Strengths((360,), 120, 2160),
    "handheld": _Strengths((360,), 120, 2160),
}
_STATES = {
    "none": _Strengths(),
    "noise": _Strengths((0.1,), 0, 10),
    "drop": _Strengths((0.02,), 0, 0.9),
}


class Distortion(NamedTuple):
    """A kind of distortion, and its strength if it has one."""

    kind: str
    strength: float

    def __str__(self) -> str:
        has_strength = (_VIDEO | _STATES)[self.kind].most
        return f"{self.kind}-{self.strength:g}" if has_strength else self.kind


def distortions_named(names: Iterable[str], view: View) -> list[Distortion]:
    """Parse names such as "mirror", "crop-0.85" and "all"."""
    table, found = _VIDEO if view == "video" else _STATES, []
    for name in names:
        kind, dash, given = name.partition("-")
        if name == "all":
            found += [Distortion(kind, float(each)) for kind in table for each in table[kind].usual]
            continue
        if kind not in table:
            raise McgError(f"{name!r} is no distortion of {view}; choose from {', '.join(table)}")
        usual, least, most = table[kind]
        is_number = given.replace(".", "", 1).isdecimal()
        if dash and not (most and is_number and least <= float(given) <= most):
            takes = f"a strength from {least:g} to {most:g}" if most else "no strength"
            raise McgError(f"the distortion {kind} takes {takes}, so {name!r} is not one")
        found.append(Distortion(kind, float(given or usual[0])))
    return list(dict.fromkeys(found))


def distort(source: PathLike, target: PathLike, distortion: str, *, seed: int = 0) -> None:
    """Write a copy of a broadcast's video as H.264 in MP4, under a distortion of `watch_sweep`."""
    if len(found := distortions_named([distortion], "video")) > 1:
        raise McgError("a video takes one distortion at a time")
    check_writable(target)
    frames = read_frames(source)
    times, first = zip(*islice(frames, 2), strict=True)
    if None in times or len(set(times)) < 2:
        raise McgError(f"{source} has no frame rate")
    pictures = chain(first, (frame for _, frame in frames))
    rng = np.random.default_rng([checked_seed(seed), 7])
    with atomic_file(target) as file:
        distort_video(pictures, 1 / (times[1] - times[0]), found[0], file, rng)


def distort_video(
    frames: Iterable[Frame], rate: float, distortion: Distortion, target: Path | BinaryIO, rng: Rng
) -> None:
    """Encode a game's frames, which come at `rate` a second, under a distortion."""
    (kind, strength), shown = distortion, _enlarged(frames)
    if kind in ("tripod", "handheld"):
        shown, rate = film(shown, rate, round(strength), kind == "handheld", rng)
    elif kind != "crf":
        first = next(shown)
        shown = map(EDITS[kind](first, strength, rng), chain([first], shown))
    crf = round(strength) if kind == "crf" else _CRF
    write_video(map(_planar, shown), target, rate, crf=crf, preset="veryfast")


def distort_states(rows: Floats, distortion: Distortion, rng: Rng) -> Floats:
    """Lose a share of a log's rows, or add noise as a share of each column's spread."""
    kind, strength = distortion
    if kind == "drop":
        return rows[rng.random(len(rows)) >= strength]
    return rows + strength * rows.std(axis=0) * rng.standard_normal(rows.shape)


def _enlarged(frames: Iterable[Frame]) -> Iterator[Frame]:
    cv2 = opencv()
    for frame in map(np.asarray, frames):
        zoom = math.ceil(_MIN_SIDE / max(frame.shape))
        yield cv2.resize(frame, None, None, zoom, zoom, cv2.INTER_NEAREST) if zoom > 1 else frame


def _planar(frame: Frame) -> np.ndarray:
    """OpenCV converts colours in a quarter of FFmpeg's time. Sides must be even."""
    cv2, (height, width) = opencv(), np.array(frame.shape[:2]) // 2 * 2
    return cv2.cvtColor(frame[:height, :width], cv2.COLOR_RGB2YUV_I420)
