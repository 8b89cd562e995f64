"""Fitting the network, until held-out steps stop it. This is the only part that needs PyTorch."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from mcg.portable import Floats
from mcg.watching.motion._network import AFTER, BEFORE, DILATIONS, KERNEL, LOG_DEVIATIONS

_CLIPS, _CLIP_STEPS = 16, 64
# The signal is nearly all noise to the network, which would learn it by heart without strong decay.
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 3.0
_WARM_UP, _ROUND = 40, 100  # In updates.
_AVERAGING = 0.02
_MIN_GAIN, _SLOWDOWNS, _MAX_ROUNDS = 0.005, 3, 40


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
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        width = int(np.clip(4 * values.shape[-1], 32, 96))
        network = _Network(inputs.shape[1], width, signal.shape[1])
    averaged = copy.deepcopy(network).requires_grad_(False)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    best, best_score, slowdowns = {}, -np.inf, 0
    for update in range(1, _MAX_ROUNDS * _ROUND + 1):
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(update / _WARM_UP, 0.5**slowdowns)
        starts = rng.integers(len(signal) - _CLIP_STEPS + 1, size=(_CLIPS, 1))
        steps, clips = (starts + np.arange(_CLIP_STEPS + more) for more in (0, BEFORE + AFTER))
        outputs = network(torch.from_numpy(inputs[clips]).transpose(1, 2)).transpose(1, 2)
        means, log_deviations = outputs.chunk(2, dim=2)
        log_deviations = log_deviations.clamp(min=LOG_DEVIATIONS[0])
        losses = ((targets[steps] - means) * (-log_deviations).exp()).square() / 2 + log_deviations
        optimiser.zero_grad()
        (losses.mean(dim=2) * weights[steps]).mean().backward()
        optimiser.step()
        for mean, latest in zip(averaged.parameters(), network.parameters(), strict=True):
            mean.lerp_(latest.detach(), max(_AVERAGING, 4 / (update + 3)))
        if update % _ROUND == 0:
            tensors = {name: each.numpy().copy() for name, each in averaged.state_dict().items()}
            latest_score = score(tensors)
            slowdowns += not latest_score > best_score * (1 + _MIN_GAIN)
            if latest_score > best_score:
                best, best_score = tensors, latest_score
            if slowdowns > _SLOWDOWNS:
                break
    return best, best_score
