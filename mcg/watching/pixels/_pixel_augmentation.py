"""Random distortions of a short clip, as cheap as training needs them."""

import numpy as np

from mcg._portable import Floats
from mcg.watching.pixels._canvas import CORNERS, displaced, draw, filling, opencv, placed
from mcg.watching.pixels._patches import Greys

_NOISE_POOL = 2**22  # Noise is drawn once, in so many pixels, as drawing it for each clip is slow.


class Augmenter:
    """Draws clips on a canvas of `side` pixels, as a poor capture that is roughly located."""

    def __init__(self, side: int, rng: np.random.Generator) -> None:
        self._side, self._rng = side, rng
        noise = 128 + 16 * rng.standard_normal(_NOISE_POOL, np.float32)
        self._noise = noise.clip(0, 255).astype(np.uint8)

    def offsets(self, strength: float) -> Floats:
        """Draw how far each of the game's `CORNERS` is from its place, shape (4, 2)."""
        rng = self._rng
        angle, zoom = strength * rng.normal(0, 0.13), np.exp(strength * rng.normal(0, 0.17))
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        moved = CORNERS @ turn * zoom + strength * rng.normal(0, 0.11, 2)
        return moved + strength * rng.normal(0, 0.055, (4, 2)) - CORNERS

    def __call__(self, clip: Greys, offsets: Floats, strength: float) -> Greys:
        """Return a clip on the canvas. `strength` is from 0 to 1."""
        cv2, rng, side = opencv(), self._rng, self._side

        def sometimes(share: float) -> bool:
            return rng.random() < share * strength

        pose = filling(*clip.shape[1:]) @ np.linalg.inv(displaced(offsets))
        if sometimes(0.35):
            clip = self._exposed(clip) if rng.random() < 0.8 else self._thinned(clip)
        if sometimes(0.6):
            clip, pose = self._surrounded(clip), placed(1, 1, 1) @ pose
        shake = rng.uniform(0, 0.1) * sometimes(0.25) * 2 / side
        canvas = np.empty((len(clip), side, side), np.uint8)
        for frame, target in zip(clip, canvas, strict=True):
            x, y = rng.normal(0, shake, 2)
            draw(frame, pose @ placed(x, y, 1), target)
        sheet = canvas.reshape(-1, side)  # One call then serves all frames.
        if sometimes(0.4):
            sheet = cv2.GaussianBlur(sheet, (5, 5), rng.uniform(0.3, 1.0))
        if sometimes(0.8):
            sheet = cv2.LUT(sheet, self._tone_curve())
        if sometimes(0.4):
            start, gain = rng.integers(_NOISE_POOL - sheet.size), rng.uniform(0, 1.5) ** 2 / 16
            noise = self._noise[start : start + sheet.size].reshape(sheet.shape)
            sheet = cv2.addWeighted(sheet, 1.0, noise, gain, -128 * gain)
        return sheet.reshape(canvas.shape)

    def _exposed(self, clip: Greys) -> Greys:
        """Let some frames take in a neighbour, as a camera does whose clock is not the game's."""
        cv2, rng = opencv(), self._rng
        phases = (rng.random() + rng.uniform(-0.3, 0.3) * np.arange(len(clip))) % 1 * 2 - 1
        shares = (np.abs(phases) - rng.uniform(0.3, 0.9)).clip(0) * 0.7
        exposed = clip.copy()
        for index in np.flatnonzero(shares[1:-1]) + 1:
            other, share = clip[index + int(np.sign(phases[index]))], shares[index]
            cv2.addWeighted(clip[index], 1 - share, other, share, 0, exposed[index])
        return exposed

    def _thinned(self, clip: Greys) -> Greys:
        """Blend the neighbours of each frame that a slow recording misses, as a reader does."""
        taken = np.floor(self._rng.random() + self._rng.uniform(0.5, 0.85) * np.arange(len(clip)))
        thinned = clip.copy()
        for index in np.flatnonzero(np.diff(taken[:-1]) == 0) + 1:
            opencv().addWeighted(clip[index - 1], 0.5, clip[index + 1], 0.5, 0, thinned[index])
        return thinned

    def _surrounded(self, clip: Greys) -> Greys:
        """Give the picture a border of one pixel, and perhaps let that cut into it."""
        rng, (height, width) = self._rng, clip.shape[1:]
        cuts = rng.uniform(0, 0.16, 4) * (rng.random() < 0.3) * [height, height, width, width]
        top, bottom, left, right = cuts.astype(int)
        inside = np.s_[:, top : height - bottom, left : width - right]
        level = rng.integers(256) * rng.integers(2)
        framed = np.full((len(clip), height + 2, width + 2), level, np.uint8)
        framed[:, 1:-1, 1:-1][inside] = clip[inside]
        return framed

    def _tone_curve(self) -> np.ndarray:
        rng = self._rng
        levels = np.linspace(0, 1, 256) ** np.exp(rng.normal(0, 0.35))
        levels = (levels * rng.uniform(0.8, 1.45)).clip(0, 1) * rng.uniform(0.35, 1)
        return (255 * (levels + rng.random() * (1 - levels[-1]))).round().astype(np.uint8)
