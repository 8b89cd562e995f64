"""The effort of ARIMEC's search."""

import random
from typing import Any

import numpy as np

from mcg.coupling import ARIMECSide, MessageSpace, source_of
from mcg.eval._statistics import Row, draw, estimate, sample_seeds


def search_effort(
    prior: Any, cover: Any, *, exact_search: bool = False, samples: int = 100, seed: int = 0
) -> Row:
    """Count the `nodes` that ARIMEC touches a step, and its `calls` to the prior a symbol.

    Each message from the marginal `prior` is sent, without merging, until it has arrived or the
    marginal `cover` ends. Each measure has a 95% interval under `<measure>_ci`.
    """
    efforts = [_effort(prior, cover, exact_search, each) for each in sample_seeds(samples, seed)]
    nodes, calls = np.array(efforts).T
    return estimate("nodes", nodes) | estimate("calls", calls)


def _effort(prior: Any, cover: Any, exact_search: bool, seed: int) -> tuple[float, float]:
    rng, space = random.Random(seed), MessageSpace.of(prior)
    message, _ = draw(prior, rng)
    tree = space.source, space.branching, exact_search
    sender = ARIMECSide(*tree, message, merge=False, random=rng.random)
    node, searches = source_of(cover, "cover"), 1
    while not sender.delivered():
        channel = node.probabilities()
        if not len(channel):
            break
        node = node.after(sender.send(channel))
        searches += 1
    return sender.partitions.visits / searches, sender.partitions.tree.expansions / len(message)
