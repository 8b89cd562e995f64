"""Edits of single frames: those of VideoSeal's evaluation (Fernandez et al., 2024), and two more.

Each takes a video's first frame, a strength and a generator, and returns what it does to a frame.
"""

from collections.abc import Callable

import numpy as np

from mcg.eval.distortions._camera import clutter
from mcg.watching import Frame, opencv

Edit = Callable[[Frame], Frame]
Rng = np.random.Generator

_LUMA = np.array([0.299, 0.587, 0.114])  # Each colour's share of brightness, from ITU-R BT.601.
_CAPTION_FRAMES = 40  # A caption's words change after so many.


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
"""Each edit by its name. `_names.py` gives its strengths."""
