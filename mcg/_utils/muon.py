"""The Muon optimiser (Jordan et al., 2024), in float32.

It is momentum, with each matrix's update replaced by a nearly orthogonal one, so that weak
directions learn as fast as strong ones. PyTorch's own works in bfloat16, which is slow on CPUs.
"""

from collections.abc import Iterable
from typing import Any

import torch

_QUINTIC = (3.4445, -4.7750, 2.0315)  # The coefficients of the Newton-Schulz iteration.
_ADAM_SIZE = 0.2  # The root mean square of a typical update of Adam's, at a learning rate of one.


class Muon(torch.optim.Optimizer):
    """Nesterov momentum on weight matrices, with each update made nearly orthogonal.

    Args:
        matrices: The weights to update.
        lr: The learning rate.
        weight_decay: Decoupled, as in AdamW.
        momentum: The share of the velocity that each update keeps.
        iterations: Of Newton-Schulz.
        matches_adam: Scale each update to the size of Adam's, so that the two share a rate.
    """

    def __init__(
        self,
        matrices: Iterable[torch.Tensor],
        lr: float,
        weight_decay: float,
        momentum: float = 0.95,
        iterations: int = 5,
        matches_adam: bool = True,
    ) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})
        self._momentum, self._iterations, self._matches_adam = momentum, iterations, matches_adam

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update every matrix from its gradient."""
        for group in self.param_groups:
            for matrix in group["params"]:
                velocity = self.state[matrix].setdefault("velocity", torch.zeros_like(matrix))
                velocity.lerp_(matrix.grad, 1 - self._momentum)
                update = _orthogonalise(
                    matrix.grad.lerp(velocity, self._momentum), self._iterations
                )
                size = group["lr"]
                if self._matches_adam:
                    size = size * _ADAM_SIZE * max(matrix.shape) ** 0.5
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.sub_(update, alpha=size)


def _orthogonalise(matrix: torch.Tensor, iterations: int) -> torch.Tensor:
    """Push all singular values toward one, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T, iterations).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(iterations):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
