"""What the supervised training loops share: seeded first weights, and the step of descent."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch


@contextmanager
def seeded_weights(seed: int) -> Iterator[None]:
    """Draw the weights of networks that are built inside from `seed`, and leave no trace of it."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def descend(
    network: torch.nn.Module,
    optimisers: Sequence[torch.optim.Optimizer],
    losses: Iterable[torch.Tensor],
    schedule: Callable[[int], float] | None = None,
    max_gradient_norm: float | None = None,
) -> Iterator[torch.Tensor]:
    """Update the network once for each loss, and yield that loss after the update.

    The caller's loop does whatever comes between updates, and stops training by leaving it.

    Args:
        network: What the optimisers update between them.
        optimisers: Each is set to its full learning rate.
        losses: A generator, so that each is computed with the latest weights.
        schedule: Gives the share of the full learning rate at each update, counting from 0.
        max_gradient_norm: Scales down a gradient that is longer.
    """
    groups = [group for optimiser in optimisers for group in optimiser.param_groups]
    full_rates = [group["lr"] for group in groups]
    for update, loss in enumerate(losses):
        if schedule:
            for group, full_rate in zip(groups, full_rates, strict=True):
                group["lr"] = full_rate * schedule(update)
        network.zero_grad()
        loss.backward()
        if max_gradient_norm:
            torch.nn.utils.clip_grad_norm_(network.parameters(), max_gradient_norm)
        for optimiser in optimisers:
            optimiser.step()
        yield loss.detach()
