"""What a receiver learns from one step: a likelihood for each symbol that may have been sent.

An exact symbol has likelihood one, and all others none. Noise gives every symbol a floor. Anything
else that the symbol influences, such as a game's next state, gives any likelihoods at all.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mcg._portable import Floats, inline_kernel, log2
from mcg._utils.errors import McgError

Seen = int | Floats
"""What a step showed: the symbol that came out, or each symbol's likelihood, shape (symbols,)."""


def checked_noise(noise: float) -> float:
    """Return `noise` if it is a chance below one."""
    if not 0.0 <= noise < 1.0:
        raise McgError(f"noise must be at least 0 and below 1, not {noise}")
    return float(noise)


def noisy(symbols: int, seen: int, noise: float) -> tuple[float, Floats]:
    """Return `couple_round`'s floor and weights for a symbol that may be a uniform one."""
    weights = np.zeros(symbols)
    weights[seen] = 1.0 - noise
    return noise / symbols, weights


def checked_likelihoods(values: ArrayLike, channel: Floats) -> Floats:
    """Return each symbol's likelihood as float64, or refuse what `channel` cannot have led to."""
    likelihoods = np.ascontiguousarray(values, np.float64)
    if likelihoods.shape != channel.shape:
        raise McgError(f"the likelihoods must have shape {channel.shape}, not {likelihoods.shape}")
    probability = _evidence(channel, 0.0, likelihoods)
    if not probability < math.inf:
        raise McgError(f"likelihoods must be finite and not negative, unlike {likelihoods}")
    if not probability:
        raise McgError("what was seen is impossible: no symbol with mass has any likelihood")
    return likelihoods


def evidence(channel: Floats, seen: Seen, noise: float) -> float:
    """Return the probability of what was seen, which is zero if it is impossible."""
    if isinstance(seen, np.ndarray):
        return _evidence(channel, 0.0, seen)
    if not 0 <= seen < len(channel):
        return 0.0
    return (1.0 - noise) * channel.item(seen) + noise / len(channel)


def information(channel: Floats, seen: Seen, noise: float) -> float:
    """Return what a step told of its symbol, in bits: its posterior's divergence from `channel`.

    Its mean is the mutual information. For an exact symbol it is that symbol's surprisal.
    """
    if isinstance(seen, np.ndarray):
        return _divergence(channel, 0.0, seen)
    if noise:
        return _divergence(channel, *noisy(len(channel), seen, noise))
    return -math.log2(channel.item(seen))


@inline_kernel
def _evidence(channel: Floats, floor: float, weights: Floats) -> float:
    """An invalid weight gives infinity."""
    result = floor
    for symbol in range(len(channel)):
        result += channel[symbol] * weights[symbol] if 0.0 <= weights[symbol] < np.inf else np.inf
    return result


@inline_kernel
def _divergence(channel: Floats, floor: float, weights: Floats) -> float:
    whole, bits = _evidence(channel, floor, weights), 0.0
    for symbol in range(len(channel)):
        ratio = (floor + weights[symbol]) / whole
        bits += channel[symbol] * ratio * log2(ratio) if ratio > 0.0 else 0.0
    return max(bits, 0.0)
