"""Time and memory of ARIMEC under actuator noise as the message grows. Use an idle Linux machine.

Each size runs in a new process. Neither measure includes starting up.
"""

import argparse
import random
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import mcg
from eval.common import save


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(size: int, repeats: int) -> dict:
    """Send random bytes and receive them. Small sizes are repeated, to steady their means."""
    game = mcg.load("CodeCart", prior="bytes", noise=0.05)
    mcg.receive(game.send(b"Load the kernels.", seed=0))
    row, before = {"bytes": size, "steps": 0.0, "send_s": 0.0, "receive_s": 0.0}, peak_megabytes()
    for seed in range(repeats):
        message, start = random.Random(seed).randbytes(size), time.perf_counter()
        trajectory = game.send(message, seed=seed)
        sent = time.perf_counter()
        if mcg.receive(trajectory).message != message:
            raise RuntimeError(f"{size} bytes did not come back")
        row["receive_s"] += (time.perf_counter() - sent) / repeats
        row["send_s"] += (sent - start) / repeats
        row["steps"] += len(trajectory) / repeats
        row.setdefault("added_mb", peak_megabytes() - before)
    return row


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--bytes", type=int, nargs="+", default=[1000, 10_000, 100_000])
    rows = []
    for size in options.parse_args().bytes:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows.append(process.submit(measure, size, max(10_000 // size, 1)).result())
    save("speed/actuator-noise", rows)
