"""A simulated camera that films a screen in a room.

It sees the screen at an angle, with blur, glare and sensor noise. It has a clock of its own, and
an exposure that may span two of the game's frames. It has no lens distortion, rolling shutter,
parallax, autofocus or moiré.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mcg.watching import Frame, opencv

# A square's corners, clockwise from the top left.
_CORNERS = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
_BORDER = 0.1  # The room goes on beyond the picture by this share of its height.
_SHUTTER = 0.5  # The share of a frame's time for which it is exposed.
_NOISE_FRAMES = 8  # Noise is drawn once, for so many frames, and each frame takes a part of it.


def clutter(height: int, width: int, rng: np.random.Generator) -> Frame:
    """Draw a background of shaded colour, boxes and words."""
    cv2 = opencv()
    picture = cv2.resize(rng.integers(30, 200, (3, 4, 3), np.uint8), (width, height))
    for _ in range(30):
        corner, colour = rng.integers([width, height]), rng.integers(256, size=3).tolist()
        other = corner + rng.integers(-height // 4, height // 4, 2)
        cv2.rectangle(picture, corner.tolist(), other.tolist(), colour, int(rng.choice([-1, 2])))
        cv2.putText(picture, rng.bytes(3).hex(), other.tolist(), 0, height / 900, colour[::-1])
    return picture


def film(
    frames: Iterator[Frame], rate: float, height: int, shaky: bool, rng: np.random.Generator
) -> tuple[Iterator[Frame], float]:
    """Return a camera's frames of 16 by 9, and its rate: 30 a second, or 60 for a fast game."""
    nominal = 30 if rate <= 25 else 60
    steps_a_frame = rate * rng.uniform(0.98, 1.02) / nominal  # The game's clock is off.
    first = next(frames)
    room, sensor = _Room(first, height, rng), _Sensor(height, nominal, shaky, rng)

    def filmed() -> Iterator[Frame]:
        views = map(room.showing, frames)
        now, later = room.showing(first), next(views, None)
        time = rng.random()  # In steps, from the start of the one that shows now.
        while later is not None:
            share = np.clip(1 - (1 - time) / (_SHUTTER * steps_a_frame), 0, 1)
            yield sensor(opencv().addWeighted(now, 1 - share, later, share, 0) if share else now)
            time += steps_a_frame
            while time >= 1 and later is not None:
                now, later, time = later, next(views, None), time - 1

    return filmed(), nominal


class _Room:
    """A screen with a dark frame, seen at an angle, with a reflection on it."""

    def __init__(self, first: Frame, height: int, rng: np.random.Generator) -> None:
        cv2, size = opencv(), np.array([height * 16 // 9, height])
        whole, shape = size + 2 * round(_BORDER * height), np.array(first.shape[1::-1])
        half = shape * rng.uniform(0.6, 0.85) * (size / shape).min() / 2
        yaw, pitch, roll = rng.uniform(-1, 1, 3) * np.radians([25, 12, 6])
        rotation = cv2.Rodrigues(np.array([pitch, yaw, roll]))[0]
        centre = whole / 2 + rng.uniform(-0.6, 0.6, 2) * (size / 2 - half)

        def seen(points: np.ndarray) -> np.ndarray:
            turned = points @ rotation[:, :2].T
            return (centre + turned[:, :2] / (1 + turned[:, 2:] / size[0])).astype(np.float32)

        self._picture = clutter(whole[1], whole[0], rng)
        cv2.fillConvexPoly(
            self._picture, seen(_CORNERS * (half + height / 40)).astype(int), (20,) * 3
        )
        # Warping alone would alias, so the screen is first scaled to about its size in the picture.
        self._size = tuple((2 * half).round().astype(int))
        drawn = ((_CORNERS + 1) / 2 * self._size - 0.5).astype(np.float32)
        self._matrix = cv2.getPerspectiveTransform(drawn, seen(_CORNERS * half))
        offsets = np.indices(self._size[::-1]).T / self._size - rng.random(2)[::-1]
        glare = rng.uniform(20, 60) * np.exp(-(offsets**2).sum(axis=-1).T / 0.1)
        self._glare = (glare[..., None] * [1, 0.95, 0.85] + rng.uniform(5, 25)).astype(np.uint8)
        self._gain = rng.uniform(0.6, 0.9)

    def showing(self, frame: Frame) -> Frame:
        cv2, picture = opencv(), self._picture.copy()
        screen = cv2.resize(frame, self._size, interpolation=cv2.INTER_AREA)
        screen = cv2.addWeighted(screen, self._gain, self._glare, 1, 0)
        size = picture.shape[1::-1]
        cv2.warpPerspective(screen, self._matrix, size, picture, borderMode=cv2.BORDER_TRANSPARENT)
        return picture


class _Sensor:
    """Takes pictures of a room, from a tripod or from a hand that sways and trembles."""

    def __init__(self, height: int, rate: float, shaky: bool, rng: np.random.Generator) -> None:
        self._size, self._rng, self._count = (height * 16 // 9, height), rng, 0
        self._blur = rng.uniform(0.5, 1.0) * height / 360
        self._kernel = 2 * round(2 * self._blur + 0.5) + 1
        shape = (_NOISE_FRAMES * height, self._size[0], 3)
        noise = 128 + rng.uniform(2, 4) * rng.standard_normal(shape, np.float32)
        self._noise = noise.round().astype(np.uint8)

        def wander(seconds: float) -> np.ndarray:
            path = gaussian_filter1d(rng.normal(size=(4096, 4)), seconds * rate, 0, mode="wrap")
            return path / path.std(axis=0)

        # Across and down in pixels, the roll in degrees, and the zoom.
        amplitudes = np.array([0.015 * height, 0.015 * height, 0.8, 0.01])
        self._path = (wander(0.6) + 0.12 * wander(0.04)) * amplitudes * shaky

    def __call__(self, room: Frame) -> Frame:
        cv2, (width, height) = opencv(), self._size
        x, y, roll, zoom = self._path[self._count % len(self._path)]
        self._count += 1
        matrix = cv2.getRotationMatrix2D((room.shape[1] / 2, len(room) / 2), roll, 1 + zoom)
        matrix[:, 2] += np.array([x, y]) - round(_BORDER * height)
        picture = cv2.warpAffine(room, matrix, (width, height), borderMode=cv2.BORDER_REFLECT)
        picture = cv2.GaussianBlur(picture, (self._kernel,) * 2, self._blur)
        noise = self._noise[self._rng.integers(len(self._noise) - height) :][:height]
        return cv2.addWeighted(picture, 1, noise, 1, -128)
