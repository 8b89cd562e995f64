"""The benchmarks' workloads, here and in an earlier checkout, in turns. Use an idle machine.

A shared host's speed drifts within seconds, so each ratio is the median over pairs of neighbouring
runs. Above 1, this checkout is faster.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mcg
from eval.common import SENTENCES, save
from eval.speed.large_priors import environment_for, write_gpt2
from eval.workload import Steps, Text, cartpole_channel
from mcg.coupling import ARIMEC, FIMEC, IntervalCoupling, greedy_mec

# This checkout.
ROOT = Path(__file__).resolve().parents[2]
# The start of each timed `mcg send`.
SEND = ["send", "CodeCart", "-o", "run.npz", "--seed", "0"]


def round_trips(coupling: Any, count: int) -> Callable[[], object]:
    """Return a function that sends some messages and reads them."""
    messages = [coupling.mu.sample()[0] for _ in range(count)]
    return lambda: [coupling.estimate_x_given_y(coupling.sample_y_given_x(x)[0]) for x in messages]


def library_workloads() -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield those of couplers.py, message_length.py and send_step.py."""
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


def commands(scratch: Path, gpt2: Path | None) -> Iterator[tuple[str, list[Any], bool]]:
    """Yield those of commands.py and large_priors.py, made shorter, and whether each is slow."""
    (scratch / "text").write_text(" ".join(random.Random(0).choices(SENTENCES, k=400))[:1000])
    sweep = ["eval", "CodeCart", "--tokens", 100, "--trials"]
    yield "first mcg send", [*SEND, SENTENCES[0]], True
    yield "mcg send, a sentence", [*SEND, SENTENCES[0]], False
    yield "mcg send, 1 kB of text", [*SEND, "--file", scratch / "text"], False
    yield "mcg receive, the same", ["receive", "run.npz"], False
    yield "mcg eval, 4 games", [*sweep, 4], False
    if gpt2:
        yield "mcg eval, 2 games under GPT-2", [*sweep, 2, "--prior", gpt2], True


def compare(name: str, sides: list[Callable[[], float]], pairs: int) -> dict[str, Any]:
    """Time the earlier checkout and this one in turns."""
    theirs, ours = np.array([[side() for side in sides] for _ in range(pairs)]).T
    medians = {"earlier_s": np.median(theirs), "mcg_s": np.median(ours)}
    return {"workload": name, "pairs": pairs, **medians, "ratio": np.median(theirs / ours)}


def ask(worker: subprocess.Popen, name: str) -> float:
    """Have a process that runs `serve` time one workload."""
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def serve() -> None:
    """Time each workload that standard input names, after one call of each to load its kernels."""
    workloads = dict(library_workloads())
    for work in workloads.values():
        work()
    print(json.dumps(list(workloads)), flush=True)
    for line in sys.stdin:
        print(timeit.timeit(workloads[line.strip()], number=1), flush=True)


def time_command(arguments: list[Any], is_first: bool, folder: str, env: dict[str, str]) -> float:
    """Time a new process. A first run starts with no compiled code."""
    cold = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if is_first else {}
    command, start = [sys.executable, "-m", "mcg", *map(str, arguments)], time.perf_counter()
    subprocess.run(command, cwd=folder, env=env | cold, capture_output=True, check=True)
    return time.perf_counter() - start


def compare_all(earlier: Path, gpt2: Path | None, pairs: int, folder: str) -> Iterator[dict]:
    """Yield a row for each workload."""
    environments = [environment_for(checkout, Path(folder)) for checkout in (earlier, ROOT)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    Path(folder, "eval").symlink_to(ROOT / "eval")  # Both sides run this checkout's workloads.
    command = [sys.executable, "-m", "eval.speed.regression", "--serve"]
    start = partial(subprocess.Popen, command, cwd=folder, **pipes)
    with start(env=environments[0]) as theirs, start(env=environments[1]) as ours:
        theirs.stdout.readline()
        for name in json.loads(ours.stdout.readline()):
            yield compare(name, [partial(ask, each, name) for each in (theirs, ours)], 4 * pairs)
    # Each side has its own folder, since the earlier one may not read this one's trajectory.
    sides = [(tempfile.mkdtemp(dir=folder), env) for env in environments]
    for name, arguments, is_slow in commands(Path(folder), gpt2):
        timed = partial(time_command, arguments, name.startswith("first"))
        yield compare(name, [partial(timed, *side) for side in sides], 1 if is_slow else pairs)


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--earlier", type=Path, help="the path of the checkout")
options.add_argument("--gpt2", type=Path, help="a folder of random weights, written if absent")
options.add_argument("--pairs", type=int, default=3, help="for a command; a function gets more")
options.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
given = options.parse_args()
if given.serve:
    serve()
elif not given.earlier:
    options.error("give --earlier")
else:
    if given.gpt2 and not given.gpt2.exists():
        write_gpt2(given.gpt2)
    with tempfile.TemporaryDirectory() as scratch:
        paths = given.earlier.resolve(), given.gpt2 and given.gpt2.resolve()
        save("speed/regression", list(compare_all(*paths, given.pairs, scratch)))
