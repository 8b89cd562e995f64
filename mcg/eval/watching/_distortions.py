"""What may happen to footage on its way to a reader.

The edits of single frames are those of VideoSeal's evaluation (Fernandez et al., 2024), and two
more. Each takes a video's first frame, a strength and a generator, and returns what it does to a
frame. To add one, list it in `EDITS`, and its strengths in `_VIDEO`. None of this shares code with
the augmentation that watchers are trained under.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mcg._portable import Floats, checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file, check_writable
from mcg.eval.watching._camera import clutter, film
from mcg.watching import Frame, View, opencv, read_frames, write_video

_RANDOM = ("perspective", "caption", "window", "tripod", "handheld")  # These take a seed.
_CRF = 23  # H.264's loss of quality. This is FFmpeg's default.
_MIN_SIDE = 400  # Nobody shows a game smaller, so Atari's pixels are doubled.

Edit = Callable[[Frame], Frame]
Rng = np.random.Generator

_LUMA = np.array([0.299, 0.587, 0.114])  # Each colour's share of brightness, from ITU-R BT.601.
_CAPTION_FRAMES = 40  # A caption's words change after so many.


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
    table = _VIDEO if view == "video" else _STATES
    found = []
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


def distort(
    source: PathLike, target: PathLike, distortion: str, *, seed: int | None = None
) -> None:
    """Write a copy of a broadcast's video as H.264 in MP4, under a distortion of `watch_sweep`.

    `seed`, by default 0, is for the distortions that are drawn at random, such as "handheld".
    """
    found = distortions_named([distortion], "video")
    if len(found) > 1:
        raise McgError("a video takes one distortion at a time")
    if seed is not None and found[0].kind not in _RANDOM:
        raise McgError(f"the distortion {found[0].kind} is not random, so it takes no seed")
    check_writable(target)
    frames = read_frames(source)
    times, first = zip(*islice(frames, 2), strict=True)
    if None in times or len(set(times)) < 2:
        raise McgError(f"{source} has no frame rate")
    pictures = chain(first, (frame for _, frame in frames))
    rng = np.random.default_rng([checked_seed(seed or 0), 7])
    with atomic_file(target) as file:
        distort_video(pictures, 1 / (times[1] - times[0]), found[0], file, rng)


def distort_video(
    frames: Iterable[Frame], rate: float, distortion: Distortion, target: Path | BinaryIO, rng: Rng
) -> None:
    """Encode a game's frames, which come at `rate` a second, under a distortion."""
    kind, strength = distortion
    shown = _enlarged(frames)
    if kind in ("tripod", "handheld"):
        shown, rate = film(shown, rate, round(strength), kind == "handheld", rng)
    elif kind != "crf":
        first = next(shown)
        shown = map(EDITS[kind](first, strength, rng), chain([first], shown))
    crf = round(strength) if kind == "crf" else _CRF
    write_video(map(_planar, shown), target, rate, crf=crf, preset="veryfast")


def distort_states(rows: Floats, distortion: Distortion, rng: Rng) -> Floats:
    """Lose a share of a log's rows, shape (rows, columns), or add Gaussian noise to them.

    The noise's standard deviation is a share of each column's own.
    """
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


def _rotate(first: Frame, degrees: float, _: Rng) -> Edit:
    """Whole quarter turns keep all of the picture, and the rest cuts its corners off."""
    cv2, quarters = opencv(), round(degrees / 90)
    height, width = np.rot90(first, quarters).shape[:2]
    matrix = cv2.getRotationMatrix2D(
        ((width - 1) / 2, (height - 1) / 2), degrees - 90 * quarters, 1
    )
    codes = [None, cv2.ROTATE_90_COUNTERCLOCKWISE, cv2.ROTATE_180, cv2.ROTATE_90_CLOCKWISE]

    def edit(frame: Frame) -> Frame:
        frame = cv2.rotate(frame, codes[quarters % 4]) if quarters % 4 else frame
        return cv2.warpAffine(frame, matrix, (width, height)) if degrees % 90 else frame

    return edit


def _perspective(first: Frame, strength: float, rng: Rng) -> Edit:
    """Each corner moves inward by up to `strength` of half of each side, as in torchvision."""
    cv2, size = opencv(), first.shape[1::-1]
    unit = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    moved = unit + (1 - 2 * unit) * rng.uniform(0, strength / 2, (4, 2))
    matrix = cv2.getPerspectiveTransform(*(np.array([unit, moved]) * size).astype(np.float32))
    return lambda frame: cv2.warpPerspective(frame, matrix, size)


def _crop(first: Frame, share: float, _: Rng) -> Edit:
    top, left = (round(side * (1 - share) / 2) for side in first.shape[:2])
    return lambda frame: frame[top : len(frame) - top, left : frame.shape[1] - left]


def _resize(_: Frame, scale: float, __: Rng) -> Edit:
    return lambda frame: opencv().resize(frame, None, None, scale, scale, opencv().INTER_AREA)


def _contrast(first: Frame, factor: float, _: Rng) -> Edit:
    offset = (1 - factor) * float((first @ _LUMA).mean())
    return lambda frame: opencv().addWeighted(frame, factor, frame, 0, offset)


def _saturation(_: Frame, factor: float, __: Rng) -> Edit:
    matrix = factor * np.eye(3) + (1 - factor) * _LUMA
    return lambda frame: opencv().transform(frame, matrix)


def _hue(_: Frame, turns: float, __: Rng) -> Edit:
    cv2, table = opencv(), np.arange(256)[None, :, None] + [round(256 * turns), 0, 0]

    def edit(frame: Frame) -> Frame:
        turned = cv2.LUT(cv2.cvtColor(frame, cv2.COLOR_RGB2HSV_FULL), table.astype(np.uint8))
        return cv2.cvtColor(turned, cv2.COLOR_HSV2RGB_FULL)

    return edit


def _blur(_: Frame, kernel: float, __: Rng) -> Edit:
    return lambda frame: opencv().GaussianBlur(frame, (int(kernel) | 1,) * 2, 0)


def _caption(first: Frame, _: float, rng: Rng) -> Edit:
    """Outlined words over the lower part of the picture, which change now and then."""
    cv2 = opencv()
    height, width = first.shape[:2]
    count, text = 0, ""

    def edit(frame: Frame) -> Frame:
        nonlocal count, text
        if count % _CAPTION_FRAMES == 0:
            text = "".join(rng.choice(list("etaoinshrdlu   "), 24))
        count, frame = count + 1, frame.copy()
        x, y, scale = width // 12, round(0.85 * height), width / 480
        for shift, level in ((2, 0), (-2, 0), (0, 255)):
            cv2.putText(frame, text, (x + shift, y + shift), 0, scale, (level,) * 3, 2, cv2.LINE_AA)
        return frame

    return edit


def _window(first: Frame, _: float, rng: Rng) -> Edit:
    """A window anywhere on a cluttered desktop of 1280 by 720, which is recorded at 3/4 size."""
    cv2, desktop = opencv(), clutter(540, 960, rng)
    scale = min(0.75, 500 / len(first), 940 / first.shape[1])
    height, width = (round(scale * side) for side in first.shape[:2])
    top, left = rng.integers(20, 540 - height), rng.integers(960 - width)
    desktop[top - 20 : top, left : left + width] = rng.integers(256, size=3)

    def edit(frame: Frame) -> Frame:
        desktop[top : top + height, left : left + width] = cv2.resize(frame, (width, height))
        return desktop

    return edit


EDITS: dict[str, Callable[[Frame, float, Rng], Edit]] = {
    "none": lambda *_: lambda frame: frame,
    "mirror": lambda *_: lambda frame: opencv().flip(frame, 1),
    "rotate": _rotate,
    "resize": _resize,
    "perspective": _perspective,
    "crop": _crop,
    "brightness": lambda _, gain, __: lambda frame: opencv().convertScaleAbs(frame, None, gain),
    "contrast": _contrast,
    "saturation": _saturation,
    "hue": _hue,
    "grey": lambda first, _, rng: _saturation(first, 0, rng),
    "blur": _blur,
    "caption": _caption,
    "window": _window,
}
"""Each edit by its name."""
