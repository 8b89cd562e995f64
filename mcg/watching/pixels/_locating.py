"""Finding the game in a scene, and its clock, by what a pixel network makes of a few short clips.

None of this looks at the key or the code. The pilots then choose among the few candidates that are
left, such as a game and its mirror image.
"""

from collections.abc import Generator, Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import torch

from mcg._portable import Floats
from mcg.codes.spinal import SoftDecisions
from mcg.watching.pixels._canvas import displaced, filling
from mcg.watching.pixels._frame_clock import clocks
from mcg.watching.pixels._patches import ORIENTATIONS, SPAN, Patches, motion_patches, turn
from mcg.watching.pixels._pixel_network import OFFSET_UNIT, Outputs, PixelNetwork
from mcg.watching.pixels._scene import Scene

_ZOOM_STEP = 1.35  # The ratio between the sizes of canvas that are tried.
_MAX_ZOOM = 1.4  # The largest, as a multiple of the one that just holds the picture.
_MIN_FRAMES = 16  # A shorter segment is not looked at.
_CLOCK_PRIOR = 0.01  # In nats a step. A less likely clock must look this much smoother.
_MIN_DETAIL = 0.5  # The picture's pixels for each of the canvas's.
_COARSE_CLIP_SHAPE = (6, 10)  # The clips, and the steps of each, that score a size and orientation.
_FINE_CLIP_SHAPE = (10, 16)  # Those that refine a pose or score a clock.
_REFINEMENTS = 3  # How often a canvas is moved to the corners that the network reports.
_POSES_TRIED = 3  # So many of the best orientations are read.
_CLOCKS_TRIED = 3  # So many of the smoothest clocks are read with each likely pose.
_CLOSE = 2.5  # In log-odds of being upright. A pose within this of the best is likely.
_RECOGNISED = 2.5  # In the same. Above this, the game counts as being in the picture.


class _Pose(NamedTuple):
    score: float  # The log-odds that the game is upright in it.
    matrix: Floats  # The homography from the canvas to the picture, shape (3, 3).


def locate_and_read(
    network: PixelNetwork, side: int, frames: Sequence[np.ndarray], times: Floats, rate: float
) -> Generator[SoftDecisions, None, bool]:
    """Yield soft decisions for each likely pose and clock, and return if the game was seen.

    Args:
        network: A trained one.
        side: That of its canvas, in pixels.
        frames: Grey, and all of one shape (height, width).
        times: In seconds, shape (frames,).
        rate: The game's nominal steps a second.
    """
    if len(frames) < _MIN_FRAMES:
        return False
    scene = Scene(frames)
    if not scene.changes().any():
        return False
    return (yield from _Search(network, side, scene, times, rate).candidates())


class _Search:
    def __init__(
        self, network: PixelNetwork, side: int, scene: Scene, times: Floats, rate: float
    ) -> None:
        self._network, self._side, self._scene = network, side, scene
        self._times, self._rate = times, rate
        self._clock = clocks(times, scene.changes(), rate)[0]

    def candidates(self) -> Generator[SoftDecisions, None, bool]:
        """Yield each step's densities and frame skips, for each likely pose and clock in turn."""
        rough = self._rough_poses()[:_POSES_TRIED]
        # Refining is costly, so the unlikely poses wait until the likely ones have failed.
        for is_likely, alike in groupby(rough, lambda each: each.score > rough[0].score - _CLOSE):
            refined = sorted(map(self._refined, alike), key=lambda each: -each.score)
            likely_clocks = self._clocks(refined[0].matrix)[: _CLOCKS_TRIED if is_likely else 1]
            for clock, pose in product(likely_clocks, refined):
                yield self._read(pose.matrix, clock)
        return rough[0].score > _RECOGNISED

    def _rough_poses(self) -> list[_Pose]:
        """Return the best of a range of sizes for each orientation, from the best down."""
        whole = filling(*self._scene.shape)
        poses, radius = [whole], whole[0, 0] * _MAX_ZOOM
        while radius >= _MIN_DETAIL * self._side / 2:
            poses.append(self._scene.around_motion(radius))
            radius /= _ZOOM_STEP
        coarse = [self._patches(pose, self._clock, *_COARSE_CLIP_SHAPE) for pose in poses]
        patches = Patches(*map(np.concatenate, zip(*coarse, strict=True)))
        found = []
        for orientation in range(ORIENTATIONS):
            scores = self._run(patches.turned(orientation)).upright.reshape(len(poses), -1).mean(1)
            matrix = poses[int(scores.argmax())] @ turn(orientation).T
            found.append(_Pose(float(scores.max()), matrix))
        return sorted(found, key=lambda each: -each.score)

    def _refined(self, pose: _Pose) -> _Pose:
        """Move the canvas to where the network sees the game's corners, a few times over."""
        matrix = pose.matrix
        for _ in range(_REFINEMENTS):
            outputs = self._run(self._patches(matrix, self._clock, *_FINE_CLIP_SHAPE))
            offsets = outputs.corners.mean((0, 1)).numpy().reshape(4, 2) * OFFSET_UNIT
            matrix = matrix @ displaced(offsets.clip(-0.4, 0.4))
        return _Pose(float(outputs.upright.mean()), matrix)

    def _clocks(self, pose: Floats) -> list[Floats]:
        """On the right clock, each frame looks one step on from the last."""

        def roughness(clock: Floats) -> float:
            skips = self._run(self._patches(pose, clock, *_FINE_CLIP_SHAPE)).skips
            return -float(skips.log_softmax(-1)[..., 1].mean())

        likely_clocks = clocks(self._times, self._scene.changes(pose), self._rate)
        if len(likely_clocks) == 1:
            return likely_clocks
        costs = [roughness(clock) + _CLOCK_PRIOR * rank for rank, clock in enumerate(likely_clocks)]
        return [likely_clocks[index] for index in np.argsort(costs)]

    def _read(self, pose: Floats, clock: Floats) -> SoftDecisions:
        outputs = self._run(self._patches(pose, clock, 1, len(clock)))
        masses = outputs.variates[0].softmax(-1).numpy()
        return SoftDecisions(
            masses * masses.shape[-1], outputs.skips[0].double().softmax(-1).numpy()
        )

    def _patches(self, pose: Floats, clock: Floats, clips: int, steps: int) -> Patches:
        """Return the patches of clips that are spread evenly over the scene."""
        steps = min(steps, len(clock))
        starts = (np.arange(clips) + 0.5) / clips * (len(clock) - steps)
        frames = np.pad(clock, (1, SPAN - 2), "edge")
        parts = [
            motion_patches(self._scene.canvases(pose, frames[i:][: steps + SPAN - 1], self._side))
            for i in starts.astype(int)
        ]
        return Patches(*map(np.stack, zip(*parts, strict=True)))

    def _run(self, patches: Patches) -> Outputs:
        with torch.inference_mode():
            return self._network(patches)
