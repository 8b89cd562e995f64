"""Gaussian noise, which is replaced by its mean.

A policy that samples its own action computes `mean + std * noise`. The message must pick the action
instead, so only the mean is wanted. The user is warned if the policy needs one of these.
"""

from typing import Any

import numpy as np

from mcg.importing.onnx.operators._arguments import OperatorTable, integers


def _mean_of_normal(shape: Any, mean: float = 0.0, **unused: Any) -> np.ndarray:
    return np.broadcast_to(mean, integers(shape))


NOISE: OperatorTable = {
    "RandomNormal": _mean_of_normal,
    "RandomNormalLike": lambda x, **options: _mean_of_normal(x.shape, **options),
}
