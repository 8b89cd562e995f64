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
from mcg.watching.pixels._canvas import CORNERS
from mcg.watching.pixels._patches import ORIENTATIONS, SPAN, Greys, Patches, motion_patches
from mcg.watching.pixels._pixel_augmentation import Augmenter
from mcg.watching.pixels._pixel_network import BINS, OFFSET_UNIT, PixelNetwork
from mcg.watching.playing import Simulated, targets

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
    augmenter, bits = Augmenter(side, np.random.default_rng([seed, 6])), []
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
    augmenter = Augmenter(side, rng)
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


def _clip(play: Play, augmenter: Augmenter, strength: float, rng: np.random.Generator) -> _Clip:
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
