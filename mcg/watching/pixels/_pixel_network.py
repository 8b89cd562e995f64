"""The inverse dynamics model of a pixel watcher: from motion patches to each step's variates.

Each patch is encoded alone, the patches of a step are pooled as a set (Qi et al., CVPR 2017), and
convolutions run over the steps. The same network tells where the game is in its canvas.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from mcg.codes.spinal import FRAME_SKIPS
from mcg.watching.pixels._patches import SIDE, SPAN, Patches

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
