"""Seeded draws for trials."""

import math
import random
from typing import Any

from mcg._portable import checked_seed
from mcg._utils.errors import McgError
from mcg.coupling import Belief, source_of


def sample_seeds(samples: int, seed: int) -> range:
    """Return a seed for each sample. Those of two `seed`s do not overlap."""
    if samples < 1:
        raise McgError(f"samples must be at least 1, not {samples}")
    first = checked_seed(seed) << 32
    return range(first, first + samples)


def draw(marginal: Any, rng: random.Random) -> tuple[list[int], float]:
    """Draw a sequence, and return it with its information in bits."""
    sequence, likelihood = Belief([], source_of(marginal, "prior")).draw(rng.random)
    return sequence, -likelihood / math.log(2)
