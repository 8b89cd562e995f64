"""The benchmarks' workloads, here and in an earlier checkout, in turns. Use an idle machine.

Each figure is the best of its repeats. A ratio above 1 means that this checkout is faster.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
import timeit
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import SENTENCES, save
from model_speed import environment_for, write_gpt2
from workload import Steps, Text, cartpole_channel

import mcg
from mcg.coupling import ARIMEC, FIMEC, IntervalCoupling, greedy_mec

ROOT = Path(__file__).resolve().parents[1]
SEND = ["send", "CodeCart", "-o", "run.npz", "--seed", "0"]


def round_trips(coupling: Any, count: int) -> Callable[[], object]:
    """Return a function that sends some messages and reads them."""
    messages = [coupling.mu.sample()[0] for _ in range(count)]
    return lambda: [coupling.estimate_x_given_y(coupling.sample_y_given_x(x)[0]) for x in messages]


def library_workloads() -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield those of benchmark.py, scaling.py and send_step.py."""
    cart, uniform = cartpole_channel(seed=0), Steps(np.full((10, 256), 1 / 256))
    long = Steps(np.resize(cart.component_distributions, (10_200, 2)))
    vocabularies = np.random.default_rng(0).dirichlet(np.ones(50257), 2)
    yield "ARIMEC", round_trips(ARIMEC(Text(100), cart, merge=False, seed=0), 5)
    yield "ARIMEC, exact", round_trips(ARIMEC(Text(100), cart, False, 0, exact_search=True), 5)
    yield "ARIMEC, 3,000 tokens", round_trips(ARIMEC(Text(3000), long, seed=0), 1)
    yield "ARIMEC, 50-way", round_trips(ARIMEC(Text(100), Text(120), seed=0), 5)
    yield "ARIMEC, 50,257-way", round_trips(ARIMEC(uniform, Steps(vocabularies), seed=0), 1)
    yield "FIMEC, 50-way", round_trips(FIMEC(uniform, Text(30), seed=0), 30)
    yield "interval", round_trips(IntervalCoupling(Text(100), cart, seed=0), 5)
    yield "greedy_mec", partial(greedy_mec, *vocabularies, sparse=True)
    message = random.Random(0).randbytes(500)
    yield "send, 500 bytes", partial(mcg.load("CodeCart", prior="bytes").send, message, seed=0)


def commands(scratch: Path, gpt2: Path | None) -> dict[str, list[Any]]:
    """Return those of commands.py and model_speed.py, made shorter."""
    (scratch / "text").write_text(" ".join(random.Random(0).choices(SENTENCES, k=400))[:2000])
    sweep = ["eval", "CodeCart", "--tokens", 100, "--games"]
    return {
        "first mcg send": [*SEND, SENTENCES[0]],
        "mcg send, a sentence": [*SEND, SENTENCES[0]],
        "mcg send, 2 kB of text": [*SEND, "--file", "text"],
        "mcg receive, the same": ["receive", "run.npz"],
        "mcg eval, 15 games": [*sweep, 15],
    } | ({"mcg eval, 2 games under GPT-2": [*sweep, 2, "--prior", gpt2]} if gpt2 else {})


def measure(checkout: Path, gpt2: Path | None) -> dict[str, float]:
    """Time everything once, in new processes. Only the first send starts with no compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        environment = environment_for(checkout, Path(folder))
        run = partial(subprocess.check_output, cwd=folder, stderr=subprocess.DEVNULL)
        seconds = json.loads(run([sys.executable, __file__, "--library"], env=environment))
        for name, arguments in commands(Path(folder), gpt2).items():
            cold = {"NUMBA_CACHE_DIR": f"{folder}/kernels"} if name.startswith("first") else {}
            start = time.perf_counter()
            run([sys.executable, "-m", "mcg", *map(str, arguments)], env=environment | cold)
            seconds[name] = time.perf_counter() - start
    return seconds


def compare(earlier: Path, gpt2: Path | None, repeats: int) -> list[dict[str, Any]]:
    """Alternate between the checkouts, so that drift falls on both."""
    times: dict[str, list[list[float]]] = defaultdict(list)
    for _ in range(repeats):
        theirs, ours = (measure(checkout, gpt2) for checkout in (earlier, ROOT))
        for name in ours:
            times[name].append([theirs[name], ours[name]])
    best = {name: np.min(pairs, axis=0) for name, pairs in times.items()}
    return [
        {"workload": name, "earlier_s": theirs, "mcg_s": ours, "ratio": theirs / ours}
        for name, (theirs, ours) in best.items()
    ]


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--earlier", type=Path, help="the path of the checkout")
options.add_argument("--gpt2", type=Path, help="a folder of random weights, written if absent")
options.add_argument("--repeats", type=int, default=2)
options.add_argument("--library", action="store_true", help=argparse.SUPPRESS)
given = options.parse_args()
if given.library:
    timed = {name: timeit.repeat(work, number=1, repeat=6) for name, work in library_workloads()}
    print(json.dumps({name: min(times) for name, times in timed.items()}))
elif not given.earlier:
    options.error("give --earlier")
else:
    if given.gpt2 and not given.gpt2.exists():
        write_gpt2(given.gpt2)
    gpt2 = given.gpt2 and given.gpt2.resolve()
    save("regression", compare(given.earlier.resolve(), gpt2, given.repeats))
