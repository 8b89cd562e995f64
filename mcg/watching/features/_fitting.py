"""Fitting the perceptron of a watcher of features. Only this part of that kind needs PyTorch."""

from collections.abc import Callable, Iterator
from itertools import islice, pairwise

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from mcg._portable import Floats, Ints
from mcg._utils.descent import descend, seeded_weights
from mcg.codes.spinal import FRAME_SKIPS
from mcg.watching._playing import targets
from mcg.watching.features._backend import Windows

Dataset = tuple[Windows, Floats, Ints]
"""A timeline's windows, its intervals of shape (steps, dimensions, 2), and its frame skips."""

BINS = 32
"""The equal parts of [0, 1] for which the network gives a variate's probability."""

_HIDDEN_WIDTHS = (192, 192, 192)  # Of the perceptron's layers.
_BATCH_STEPS = 256  # The steps in an update.
_LEARNING_RATE = 4e-3  # At its peak, after a twentieth of training. It then falls linearly.
_WEIGHT_DECAY = 0.05  # AdamW's.


def fit_perceptron(
    draw: Callable[[], Dataset], updates: int, seed: int, on_update: Callable[[], object]
) -> dict[str, np.ndarray]:
    """Minimise the cross-entropy of variates and frame skips. Each epoch is drawn anew."""
    first = draw()
    windows, intervals, _ = first
    inputs, outputs = windows.at(np.arange(1)).shape[1], intervals.shape[1] * BINS + FRAME_SKIPS
    with seeded_weights(seed):
        layers = [torch.nn.Linear(*pair) for pair in pairwise([inputs, *_HIDDEN_WIDTHS, outputs])]
    modules = [module for layer in layers for module in (layer, torch.nn.SiLU())]
    network = torch.nn.Sequential(*modules[:-1])
    optimiser = torch.optim.AdamW(
        network.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True
    )

    def schedule(update: int) -> float:
        progress = (update + 1) / updates
        return min(20 * progress, 1.01 - progress)

    batches = islice(_batches(first, draw, np.random.default_rng([seed, 3])), updates)
    for _ in descend(network, [optimiser], (_loss(network, *each) for each in batches), schedule):
        on_update()
    return {name: each.numpy() for name, each in torch.nn.ModuleList(layers).state_dict().items()}


def _batches(
    dataset: Dataset, draw: Callable[[], Dataset], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Floats, Ints]]:
    """Yield inputs, intervals and frame skips without end. An epoch's remainder is left out."""
    while True:
        windows, intervals, skips = dataset
        order = rng.permutation(len(skips))
        for start in range(0, max(len(order) - _BATCH_STEPS, 0) + 1, _BATCH_STEPS):
            batch = order[start : start + _BATCH_STEPS]
            yield windows.at(batch), intervals[batch], skips[batch]
        dataset = draw()


def _loss(
    network: torch.nn.Module, inputs: np.ndarray, intervals: Floats, skips: Ints
) -> torch.Tensor:
    outputs = network(torch.from_numpy(inputs))
    wanted = torch.from_numpy(targets(intervals, BINS).astype(np.float32))
    log_masses = outputs[:, :-FRAME_SKIPS].reshape(wanted.shape).log_softmax(-1)
    skip_loss = cross_entropy(outputs[:, -FRAME_SKIPS:], torch.from_numpy(skips))
    return skip_loss - (wanted * log_masses).sum() / len(inputs)
