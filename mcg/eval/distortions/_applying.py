"""Applying a distortion to a video, or to a log of states."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mcg._portable import Floats, checked_seed
from mcg._utils.errors import McgError
from mcg._utils.files import PathLike, atomic_file, check_writable
from mcg.eval.distortions._camera import film
from mcg.eval.distortions._edits import EDITS, Rng
from mcg.eval.distortions._names import Distortion, distortions_named
from mcg.watching import Frame, opencv, read_frames, write_video

_CRF = 23  # H.264's loss of quality. This is FFmpeg's default.
_MIN_SIDE = 400  # Nobody shows a game smaller, so Atari's pixels are doubled.


def distort(source: PathLike, target: PathLike, distortion: str, *, seed: int = 0) -> None:
    """Write a copy of a broadcast's video as H.264 in MP4, under a distortion of `watch_sweep`."""
    found = distortions_named([distortion], "video")
    if len(found) > 1:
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
