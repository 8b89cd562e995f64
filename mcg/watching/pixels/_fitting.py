"""Fitting a pixel network to simulated play, under random distortions.

Drawing a new distortion for each clip is domain randomisation (Tobin et al., 2017), so that real
footage looks like one more draw. Beside the variates, the network learns frame skips, whether the
game is upright and where its corners are, which is what lets a reader find the game.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mcg._portable import Floats, Ints
from mcg._utils.descent import descend, seeded_weights
from mcg._utils.muon import Muon
from mcg.codes.spinal import FRAME_SKIPS
from mcg.watching._playing import Simulated, targets
from mcg.watching.pixels._network import BINS, OFFSET_UNIT, PixelNetwork
from mcg.watching.pixels._patches import ORIENTATIONS, SPAN, Greys, Patches, motion_patches
from mcg.watching.pixels._scene import CORNERS, displaced, draw, filling, opencv, placed

_CLIP_STEPS = 20  # The consecutive steps that are distorted alike.
_BATCH_CLIPS = 16  # The clips in an update.
_FRESH_CLIPS = 4  # Distorted for each update. That costs more than learning, so clips are reused.
_KEPT_CLIPS = 1024  # A batch is drawn from so many of the latest.
_TURNED_CLIPS = 1  # Of a batch, as examples of a game that is not upright.
_MISPLACED_SHARE = 0.06  # Of clips, as examples of a canvas of the wrong size.
_ADAM_RATE = 3e-3  # The peak learning rate of all weights but the hidden matrices.
_MUON_RATE = 0.01  # That of the hidden matrices, whatever their shapes.
_WEIGHT_DECAY = 0.03  # Of the hidden matrices.
_RAMP = 0.25  # The share of training over which distortions grow.
_TEST_CLIP_STEPS = 50  # A clip's length when the readable bits are measured.
_TEST_MISPLACEMENT = 0.5  # The search for the game leaves about this strength of misplacement.
_STEADY_SHARE = 0.7  # Of clips. The others repeat frames, lose them, or have a cut.
_MOVES = (0, 1, 2, 3, 40)  # The steps from one frame of those to the next.
_MOVE_PROBABILITIES = (0.03, 0.917, 0.04, 0.01, 0.003)  # Of each of those moves.

_NOISE_POOL = 2**22  # Noise is drawn once, in so many pixels, as drawing it for each clip is slow.


class Play(NamedTuple):
    """Consecutive steps of simulated play.

    Attributes:
        frames: Shape (steps, height, width). Their longer side, with the margin, is the canvas's.
        targets: Each variate's distribution given the action, shape (steps, dimensions, BINS).
        states: Standardised numbers that the frames show, shape (steps, any).
    """

    frames: Greys
    targets: np.ndarray
    states: np.ndarray

    @classmethod
    def of(cls, simulated: Simulated, states: np.ndarray) -> "Play":
        """Turn the intervals of simulated play into targets."""
        return cls(simulated.seen, targets(simulated.intervals, BINS).astype(np.float32), states)


class _Clip(NamedTuple):
    """One clip to learn from, or a batch of them along a first axis.

    Attributes:
        pixels: As in `Patches`, with the leading axis (steps,).
        centres: Likewise.
        steps: Each frame's index in the play, shape (steps,).
        skips: The frame skip after each, shape (steps,).
        offsets: How far the game's corners are from their places, shape (8,).
        upright: 1 if the canvas holds the game the right way up and at about its size, else 0.
    """

    pixels: np.ndarray
    centres: np.ndarray
    steps: Ints
    skips: Ints
    offsets: Floats
    upright: Any


def fit(
    play: Play, side: int, updates: int, seed: int, on_update: Callable[[], object]
) -> PixelNetwork:
    """Train a network for a canvas of `side` pixels, on a GPU if there is one."""
    with seeded_weights(seed):
        network = PixelNetwork(play.targets.shape[1], play.states.shape[1])
    network.to("cuda" if torch.cuda.is_available() else "cpu")

    def schedule(update: int) -> float:
        progress = (update + 1) / updates
        return min(50 * progress, 1.0, 1.5 * (1.01 - progress))

    batches = _batches(play, side, updates, np.random.default_rng([seed, 5]))
    losses = (_loss(network, play, batch) for batch in batches)
    for _ in descend(network, _optimisers(network), losses, schedule):
        on_update()
    return network.cpu()


def readable_bits(network: PixelNetwork, play: Play, side: int, seed: int) -> float:
    """Return the bits a step that a network reads from play that is distorted as in training."""
    augmenter, bits = _Augmenter(side, np.random.default_rng([seed, 6])), []
    for start in range(0, len(play.frames) - _TEST_CLIP_STEPS + 1, _TEST_CLIP_STEPS):
        frames = play.frames[start : start + _TEST_CLIP_STEPS]
        patches = motion_patches(augmenter(frames, augmenter.offsets(_TEST_MISPLACEMENT), 1.0))
        with torch.inference_mode():
            logits = network(Patches(patches.pixels[None], patches.centres[None])).variates[0]
        ratios = logits.log_softmax(-1).numpy() / np.log(2) + np.log2(logits.shape[-1])
        bits.append((play.targets[start + 1 :][: len(ratios)] * ratios).sum() / len(ratios))
    return float(np.mean(bits))


def _optimisers(network: PixelNetwork) -> list[torch.optim.Optimizer]:
    hidden = [network.filters, network.mix, network.encode, network.pool, *network.convolutions]
    matrices = [layer.weight for layer in hidden]
    others = [each for each in network.parameters() if each not in set(matrices)]
    return [
        torch.optim.AdamW(others, _ADAM_RATE, weight_decay=0.0, fused=True),
        Muon(matrices, _MUON_RATE, _WEIGHT_DECAY, momentum=0.9, iterations=4, matches_adam=False),
    ]


def _batches(play: Play, side: int, updates: int, rng: np.random.Generator) -> Iterator[_Clip]:
    augmenter = _Augmenter(side, rng)
    kept: list[_Clip] = []
    for update in range(updates):
        strength = min(0.2 + (update + 1) / updates / _RAMP, 1.0)
        kept += [_clip(play, augmenter, strength, rng) for _ in range(_FRESH_CLIPS)]
        del kept[:-_KEPT_CLIPS]
        clips = [kept[index] for index in rng.integers(len(kept), size=_BATCH_CLIPS)]
        for index, clip in enumerate(clips[:_TURNED_CLIPS]):
            turned = Patches(*clip[:2]).turned(int(rng.integers(1, ORIENTATIONS)))
            clips[index] = clip._replace(**turned._asdict(), upright=0.0)
        yield _Clip(*map(np.array, zip(*clips, strict=True)))


def _clip(play: Play, augmenter: "_Augmenter", strength: float, rng: np.random.Generator) -> _Clip:
    moves = np.ones(_CLIP_STEPS + SPAN - 1, np.int64)
    if rng.random() > _STEADY_SHARE:
        moves = rng.choice(_MOVES, len(moves), p=_MOVE_PROBABILITIES)
    steps = rng.integers(len(play.frames) - moves.sum()) + moves.cumsum() - moves
    offsets, upright = augmenter.offsets(strength * rng.uniform(0.2, 1.2)), 1.0
    if rng.random() < _MISPLACED_SHARE:
        zoom = rng.uniform(1.7, 3) ** rng.choice([-1, 1])
        offsets, upright = (CORNERS + offsets) * zoom + rng.normal(0, 0.2, 2) - CORNERS, 0.0
    patches = motion_patches(augmenter(play.frames[steps], offsets, strength))
    shown = slice(1, 1 + _CLIP_STEPS)
    skips = moves[shown].clip(max=FRAME_SKIPS - 1)
    return _Clip(*patches, steps[shown], skips, offsets.ravel(), upright)


def _loss(network: PixelNetwork, play: Play, batch: _Clip) -> Tensor:
    outputs = network(Patches(batch.pixels, batch.centres))

    def tensor(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=outputs.variates.device)

    upright, skips = tensor(batch.upright), tensor(batch.skips).long()
    errors = -(tensor(play.targets[batch.steps]) * outputs.variates.log_softmax(-1)).sum((-2, -1))
    errors += functional.cross_entropy(outputs.skips.transpose(1, 2), skips, reduction="none")
    states = tensor(play.states[batch.steps])
    if states.numel():
        errors += functional.smooth_l1_loss(outputs.state, states, reduction="none").mean(-1)
    offsets = tensor(batch.offsets / OFFSET_UNIT)
    by_clip = errors.mean(1) + 0.3 * (outputs.corners.mean(1) - offsets).square().mean(1)
    misjudged = functional.binary_cross_entropy_with_logits(outputs.upright.mean(1), upright)
    return (upright * by_clip).mean() + 0.3 * misjudged


class _Augmenter:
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
