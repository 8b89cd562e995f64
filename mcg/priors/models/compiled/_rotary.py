"""Rotary position embeddings (Su et al., 2021), which turn pairs of a head's numbers by angles."""

import math
from typing import Any

import numpy as np

from mcg._portable import Floats, exp, kernel, log2

ROPE_TYPES = ("default", "linear", "llama3")
"""The ways of scaling the frequencies that are implemented, by transformers' names."""

_LN_2 = 0.6931471805599453
# The Taylor series of e**(ix) has this many terms, which is exact to 1e-16 for x up to pi.
_TERMS = 30


def rope_settings(config: dict[str, Any]) -> dict[str, Any]:
    """Return `rope_parameters` as transformers 5 has them, from a config.json of any age."""
    stated = config.get("rope_scaling") or config.get("rope_parameters") or {}
    older = {
        "rope_theta": config.get("rope_theta", 1e4),
        "rope_type": stated.get("type", "default"),
    }
    return older | stated


def platform_rotations(rope: dict[str, Any], width: int, positions: int) -> tuple[Floats, Floats]:
    """Return unscaled cosines and sines, of shape (positions, width / 2), as exact Llamas use."""
    periods = rope["rope_theta"] ** (np.arange(0, width, 2) / width)
    angles = np.outer(np.arange(positions), 1.0 / periods)
    return np.cos(angles), np.sin(angles)


def portable_rotations(rope: dict[str, Any], width: int, positions: int) -> tuple[Floats, Floats]:
    """Return them for any of `ROPE_TYPES`, with the same bits on every machine."""
    log_theta = log2(float(rope["rope_theta"])) * _LN_2
    frequencies = np.array([exp(-log_theta * index / width) for index in range(0, width, 2)])
    angles = np.outer(np.arange(positions), _scaled(frequencies, rope))
    angles -= math.tau * np.rint(angles / math.tau)
    cosines, sines = np.ones_like(angles), np.zeros_like(angles)
    for power in range(_TERMS, 0, -1):  # Horner's rule, on the real and the imaginary part.
        cosines, sines = 1.0 - sines * angles / power, cosines * angles / power
    return cosines, sines


def _scaled(frequencies: Floats, rope: dict[str, Any]) -> Floats:
    """Slow the frequencies down, as a model that was tuned for a longer context expects."""
    if rope["rope_type"] == "default":
        return frequencies
    slowed = frequencies / rope["factor"]
    if rope["rope_type"] == "linear":
        return slowed
    # Llama 3 keeps those that turn often within its original context, and blends those between.
    turns = frequencies * rope["original_max_position_embeddings"] / math.tau
    low, high = rope["low_freq_factor"], rope["high_freq_factor"]
    kept = np.clip((turns - low) / (high - low), 0.0, 1.0)
    return kept * frequencies + (1.0 - kept) * slowed


@kernel
def rotate(projected: Floats, cosines: Floats, sines: Floats, heads: int) -> None:
    """Encode each row's position in its first `heads` heads, which are the queries and keys."""
    half = cosines.shape[1]
    for position, row in enumerate(projected):
        for start in range(0, 2 * half * heads, 2 * half):
            for i in range(half):
                x, y = row[start + i], row[start + half + i]
                row[start + i] = x * cosines[position, i] - y * sines[position, i]
                row[start + half + i] = y * cosines[position, i] + x * sines[position, i]
