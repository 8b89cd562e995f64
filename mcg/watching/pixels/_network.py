"""The network of a pixel watcher, and the search for the game by what it reports.

It is an inverse dynamics model, from motion patches to each step's variates. Each patch is encoded
alone, the patches of a step are pooled as a set (Qi et al., CVPR 2017), and convolutions run over
the steps. It also tells where the game is in its canvas, so a few short clips find the game in a
scene, and its clock. None of that looks at the key or the code. The pilots then choose among the
few candidates that are left, such as a game and its mirror image.
"""

from collections.abc import Generator, Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from mcg._portable import Floats
from mcg.codes.spinal import FRAME_SKIPS, SoftDecisions
from mcg.watching.pixels._frame_clock import clocks
from mcg.watching.pixels._patches import ORIENTATIONS, SIDE, SPAN, Patches, motion_patches, turn
from mcg.watching.pixels._scene import Scene, displaced, filling

BINS = 16
"""The equal parts of [0, 1] for which the network gives a variate's probability."""

OFFSET_UNIT = 0.15
"""The unit in which a network gives the corners' offsets."""

_FILTERS = 40  # The gated units that see a patch's pixels.
_PATCH_WIDTH = 64  # The size of a patch's encoding.
_HEADS = 4  # Of the attention that pools a step's patches.
_WIDTH = 128  # The size of a step's encoding.
_DILATIONS = (1, 1, 2, 1)  # Of the convolutions over steps.
_NOISE = 2.0  # In grey levels. A patch with less contrast is not amplified further.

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


class Outputs(NamedTuple):
    """What the network says of each step. Each has the leading axes (clips, steps).

    Attributes:
        variates: Logits of shape (dimensions, BINS).
        skips: Logits of the frame skip that follows, shape (FRAME_SKIPS,).
        upright: The logit that the canvas holds the game the right way up, at about its size.
        corners: If so, how far the game's corners are from their places, shape (8,).
        state: A guess at the observation and its change, which only helps training, shape
            (state_size,).
    """

    variates: Tensor
    skips: Tensor
    upright: Tensor
    corners: Tensor
    state: Tensor


class PixelNetwork(nn.Module):
    """Takes `Patches` with the leading axes (clips, steps).

    Args:
        dimensions: How many variates an action takes.
        state_size: How many numbers it guesses at, to help training.
    """

    def __init__(self, dimensions: int, state_size: int) -> None:
        super().__init__()
        self._sizes = [dimensions * BINS, FRAME_SKIPS, 1, 8, state_size]
        self.filters = nn.Linear(SPAN * SIDE * SIDE, 2 * _FILTERS)
        self.mix = nn.Linear(_FILTERS + 7, _PATCH_WIDTH)
        self.encode = nn.Linear(_PATCH_WIDTH, _PATCH_WIDTH)
        self.attend = nn.Linear(_PATCH_WIDTH, _HEADS)
        self.pool = nn.Linear(_HEADS * (_PATCH_WIDTH + 2) + _PATCH_WIDTH, _WIDTH)
        self.norms = nn.ModuleList(nn.LayerNorm(_WIDTH) for _ in range(len(_DILATIONS) + 1))
        self.convolutions = nn.ModuleList(nn.Linear(3 * _WIDTH, _WIDTH) for _ in _DILATIONS)
        self.head = nn.Linear(_WIDTH, sum(self._sizes))

    @classmethod
    def of(cls, dimensions: int, tensors: dict[str, np.ndarray]) -> "PixelNetwork":
        """Rebuild a network from its `tensors`."""
        with torch.device("meta"):  # Drawing weights would disturb the user's random numbers.
            network = cls(dimensions, 0)
        weights = {name: torch.tensor(each, dtype=torch.float32) for name, each in tensors.items()}
        network.load_state_dict(weights, assign=True)
        return network

    def tensors(self) -> dict[str, np.ndarray]:
        """Return the weights at half precision, without those that only help training."""
        weights = {name: each.half().numpy() for name, each in self.state_dict().items()}
        kept = sum(self._sizes[:-1])
        return weights | {name: weights[name][:kept] for name in ("head.weight", "head.bias")}

    def forward(self, patches: Patches) -> Outputs:
        """Return what the patches show."""
        device = self.head.weight.device
        pixels, centres = (torch.from_numpy(each).to(device) for each in patches)
        inputs, context = _normalised(pixels, centres)
        # Velocity is a product of change and slope, which a gated unit can form at once.
        values, gates = self.filters(inputs).chunk(2, -1)
        coded = silu(self.mix(torch.cat([values * silu(gates), context], -1)))
        coded = coded + silu(self.encode(coded))
        weights = self.attend(coded).transpose(-1, -2).softmax(-1)
        means = weights @ torch.cat([coded, 4 * centres], -1)
        hidden = self.pool(torch.cat([means.flatten(-2), coded.max(-2).values], -1))
        for norm, convolution, gap in zip(self.norms, self.convolutions, _DILATIONS, strict=False):
            padded = pad(norm(hidden), (0, 0, gap, gap))
            taps = padded[:, : -2 * gap], padded[:, gap:-gap], padded[:, 2 * gap :]
            hidden = hidden + silu(convolution(torch.cat(taps, -1)))
        variates, skips, upright, *rest = self.head(self.norms[-1](hidden)).split(self._sizes, -1)
        return Outputs(variates.unflatten(-1, (-1, BINS)), skips, upright[..., 0], *rest)


@torch.no_grad()
def _normalised(pixels: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Return each patch as a picture and three changes, free of brightness and contrast.

    With it come its place, its place from the centre of motion, and how strong it is.
    """
    frames = pixels.flatten(-2).float()
    inputs = torch.empty_like(frames)
    picture, changes = inputs[..., 0, :], inputs[..., 1:, :]
    torch.sub(frames[..., 1, :], frames[..., 1, :].mean(-1, keepdim=True), out=picture)
    torch.sub(frames[..., 1:, :], frames[..., :-1, :], out=changes)
    powers = torch.linalg.vector_norm(inputs, dim=-1).square() / SIDE**2
    contrast = powers[..., :1] + _NOISE**2
    motion = powers[..., 1:].mean(-1, keepdim=True) + _NOISE**2 / 4
    # Slight motion is enlarged only in part, so that a change still tells a speed.
    gain = (motion * (motion + contrast)) ** -0.25
    picture *= (contrast + motion).rsqrt()
    changes *= gain[..., None]
    share = motion / motion.sum(-2, keepdim=True)
    centred = centres - (share * centres).sum(-2, keepdim=True)
    strengths = [share.log() / 2 + 1.5, (motion / contrast).log() / 2, motion.log() / 2 - 1.5]
    return inputs.flatten(-2), torch.cat([4 * centres, 4 * centred, *strengths], -1)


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
