"""Fitting the perceptron of a watcher of features. Only this part of that kind needs PyTorch."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch

from mcg.codes.spinal import FRAME_SKIPS
from mcg.portable import Floats, Ints
from mcg.watching._simulation import targets
from mcg.watching._windows import Windows

Dataset = tuple[Windows, Floats, Ints]
"""A timeline's windows, its actions' intervals and its frame skips."""

BINS = 32
_HIDDEN = (192, 192, 192)
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 256, 4e-3, 0.05


def fit(
    draw: Callable[[], Dataset], updates: int, seed: int, on_update: Callable[[], object]
) -> dict[str, np.ndarray]:
    """Minimise the cross-entropy of numbers and frame skips, with a new augmentation each epoch."""
    rng = np.random.default_rng([seed, 3])
    windows, intervals, skips = draw()
    widths = [windows.at(np.arange(1)).shape[1], *_HIDDEN, intervals.shape[1] * BINS + FRAME_SKIPS]
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = [torch.nn.Linear(*pair) for pair in pairwise(widths)]
    network = torch.nn.Sequential(
        *[part for each in layers for part in (torch.nn.SiLU(), each)][1:]
    )
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    order = rng.permutation(len(skips))
    for update in range(updates):
        if len(order) < _BATCH:
            windows, intervals, skips = draw()
            order = rng.permutation(len(skips))
        batch, order = order[:_BATCH], order[_BATCH:]
        progress = (update + 1) / updates
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(20 * progress, 1.01 - progress)
        outputs = network(torch.from_numpy(windows.at(batch)))
        wanted = torch.from_numpy(targets(intervals[batch], BINS).astype(np.float32))
        numbers = outputs[:, :-FRAME_SKIPS].reshape(wanted.shape).log_softmax(-1)
        loss = torch.nn.functional.cross_entropy(
            outputs[:, -FRAME_SKIPS:], torch.from_numpy(skips[batch])
        )
        optimiser.zero_grad()
        (loss - (wanted * numbers).sum() / len(batch)).backward()
        optimiser.step()
        on_update()
    return {name: each.numpy() for name, each in torch.nn.ModuleList(layers).state_dict().items()}
