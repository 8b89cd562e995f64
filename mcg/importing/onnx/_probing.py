"""Running part of a model on a few made-up observations, to see what kind of thing it computes.

What is found this way is written to a trajectory's header, so it need not be portable.
"""

from typing import Any

import numpy as np

from mcg._utils.errors import McgError
from mcg.agents.graph import Value
from mcg.agents.spaces import Layout
from mcg.agents.wrappers import ACTION_MASK, OBSERVATION
from mcg.importing.onnx._tracing import Trace

_PROBES = 4  # How many observations are tried.


def probe(trace: Trace, value: Value) -> np.ndarray | None:
    """Return a value at each of the same observations, in shape (probes, size), if it has one."""
    rng = np.random.default_rng(0)
    observations = [_random_observation(trace.layout, rng) for _ in range(_PROBES)]
    if trace.mask_size:
        mask = np.ones(trace.mask_size)
        observations = [{OBSERVATION: each, ACTION_MASK: mask} for each in observations]
    graph = trace.graph(value)
    try:
        results = np.array([graph(observation) for observation in observations])
    except McgError:
        return None
    return None if np.isnan(results).any() else results


def _random_observation(layout: Layout, rng: np.random.Generator) -> Any:
    if layout["type"] == "Box":
        return rng.random(layout["shape"])
    if layout["type"] == "Discrete":
        return layout["start"] + rng.integers(layout["n"])
    parts = [_random_observation(part, rng) for part in layout["parts"]]
    return dict(zip(layout["keys"], parts, strict=True)) if "keys" in layout else parts
