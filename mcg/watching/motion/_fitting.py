"""Fitting the network, until held-out steps stop it. This is the only part that needs PyTorch."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import nn

from mcg._portable import Floats
from mcg._utils.descent import descend, seeded_weights
from mcg.watching.motion._backend import AFTER, BEFORE, DILATIONS, KERNEL, LOG_STD_RANGE

_BATCH_CLIPS = 16  # The clips in an update.
_CLIP_STEPS = 64  # The consecutive steps in each.
_LEARNING_RATE = 6e-3  # Before any halving.
# The signal is nearly all noise to the network, which would learn it by heart without strong decay.
_WEIGHT_DECAY = 3.0
_WARM_UP_UPDATES = 40  # The learning rate rises over so many.
_ROUND_UPDATES = 100  # The held-out steps are scored after so many.
_AVERAGING_RATE = 0.02  # Of the weights' moving average, which is what is scored and kept.
_MIN_GAIN = 0.005  # A round that raises the best score by a smaller share halves the learning rate.
_MAX_HALVINGS = 3  # The next such round ends training.
_MAX_ROUNDS = 40  # Training ends here, even if it still gains.


class _Network(nn.Module):
    """The twin of `predict`, from (clips, features, steps) to (clips, 2 * dimensions, steps)."""

    def __init__(self, features: int, width: int, dimensions: int) -> None:
        super().__init__()
        self.input = nn.Conv1d(features, width, KERNEL)
        self.blocks = nn.ModuleList(
            nn.Conv1d(width, 2 * width, KERNEL, dilation=d) for d in DILATIONS
        )
        self.output = nn.Conv1d(width, 2 * dimensions, KERNEL)
        self.output.weight.data *= 0.1

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        hidden = self.input(values)
        for block, dilation in zip(self.blocks, DILATIONS, strict=True):
            hidden = hidden[..., dilation:-dilation] + nn.functional.glu(block(hidden), dim=1)
        return self.output(hidden)


def fit(
    values: np.ndarray,
    signal: Floats,
    is_trained: np.ndarray,
    score: Callable[[dict[str, np.ndarray]], float],
    seed: int,
) -> tuple[dict[str, np.ndarray], float]:
    """Maximise the signal's likelihood. Return the weights with the best `score`, and that score.

    Whenever a round hardly raises the score, the learning rate is halved, and in the end it stops.

    Args:
        values: The standardised features of consecutive steps, shape (steps, 2, 3, channels).
        signal: Their numbers, shape (steps, dimensions).
        is_trained: Which of those numbers may be learnt from, shape (steps,).
        score: Measures weights on the others. It is called after each round.
        seed: The same seed repeats the run.
    """
    rng = np.random.default_rng([seed, 5])
    inputs = np.pad(values.reshape(len(values), -1), ((BEFORE, AFTER), (0, 0)))
    targets, weights = torch.from_numpy(signal).float(), torch.from_numpy(is_trained).float()
    width = int(np.clip(4 * values.shape[-1], 32, 96))
    with seeded_weights(seed):
        network = _Network(inputs.shape[1], width, signal.shape[1])
    averaged = copy.deepcopy(network).requires_grad_(False)
    optimiser = torch.optim.AdamW(
        network.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True
    )

    def losses() -> Iterator[torch.Tensor]:
        for _ in range(_MAX_ROUNDS * _ROUND_UPDATES):
            starts = rng.integers(len(signal) - _CLIP_STEPS + 1, size=(_BATCH_CLIPS, 1))
            steps = starts + np.arange(_CLIP_STEPS)
            clips = inputs[starts + np.arange(BEFORE + _CLIP_STEPS + AFTER)]
            outputs = network(torch.from_numpy(clips).transpose(1, 2)).transpose(1, 2)
            means, log_stds = outputs.chunk(2, dim=2)
            log_stds = log_stds.clamp(min=LOG_STD_RANGE[0])
            surprise = ((targets[steps] - means) * (-log_stds).exp()).square() / 2 + log_stds
            yield (surprise.mean(dim=2) * weights[steps]).mean()

    def schedule(update: int) -> float:
        return min((update + 1) / _WARM_UP_UPDATES, 0.5**halvings)

    best: dict[str, np.ndarray] = {}
    best_score, halvings = -np.inf, 0
    for update, _ in enumerate(descend(network, [optimiser], losses(), schedule), 1):
        for mean, latest in zip(averaged.parameters(), network.parameters(), strict=True):
            mean.lerp_(latest.detach(), max(_AVERAGING_RATE, 4 / (update + 3)))
        if update % _ROUND_UPDATES:
            continue
        tensors = {name: each.numpy().copy() for name, each in averaged.state_dict().items()}
        latest_score = score(tensors)
        has_gained = latest_score > best_score * (1 + _MIN_GAIN)
        if not has_gained:
            halvings += 1
        if latest_score > best_score:
            best, best_score = tensors, latest_score
        if halvings > _MAX_HALVINGS:
            break
    return best, best_score
