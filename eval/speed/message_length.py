"""A step's time and a message's memory as the message grows, and the cost of wide channels."""

import time
import tracemalloc
from typing import Any

import numpy as np

from eval.common import save
from eval.workload import Steps, Text, cartpole_channel
from mcg.coupling import ARIMEC, FIMEC, IntervalCoupling


def microseconds_a_step(coupling: Any, repeats: int) -> float:
    """Send and receive, and return the best time for one step of one side."""
    message, times = coupling.mu.sample()[0], []
    for _ in range(repeats):
        start = time.perf_counter()
        coupling.estimate_x_given_y(coupling.sample_y_given_x(message)[0])
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / (2 * coupling.nu.length)


episode = np.array(cartpole_channel(seed=0).component_distributions)
rows = []
for coupler in (ARIMEC, IntervalCoupling):
    for tokens in (100, 1000, 10_000):
        # Enough steps for the message and few more, so that nearly all of them do work.
        channel = Steps(np.resize(episode, (int(3.4 * tokens), 2)))
        coupling = coupler(Text(tokens), channel, seed=0)
        row = {"coupler": coupler.__name__, "channel": 2, "tokens": tokens}
        row["step_us"] = microseconds_a_step(coupling, 5)
        tracemalloc.start()
        microseconds_a_step(coupling, 1)
        rows.append(row | {"peak_kb": tracemalloc.get_traced_memory()[1] / 1e3})
        tracemalloc.stop()

zipf = 1 / np.arange(1, 50258) ** 1.3
wide = Steps(np.random.default_rng(0).permuted(np.tile(zipf / zipf.sum(), (20, 1)), axis=1))
for coupler in (ARIMEC, FIMEC, IntervalCoupling):
    for channel in (Text(50), wide):
        coupling = coupler(Steps(np.full((20, 256), 1 / 256)), channel, seed=0)
        row = {"coupler": coupler.__name__, "channel": channel.branching_factor, "bytes": 20}
        rows.append(row | {"step_us": microseconds_a_step(coupling, 3)})
save("speed/message-length", rows)
