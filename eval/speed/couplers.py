"""Speed beside a checkout of `ssokota/mec`, in one run. Use an idle machine."""

import argparse
import importlib
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from eval.common import save
from eval.workload import FreshSteps, FreshText, Steps, Text, cartpole_channel
from mcg import coupling

# Each workload is timed on this many messages, after one to warm up.
MESSAGES = 10


def seconds(work: Callable[[], object]) -> float:
    """Time one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def send_and_receive(coupler: Any, message: list[int]) -> None:
    """Do what the two ends of a channel do."""
    coupler.estimate_x_given_y(coupler.sample_y_given_x(message)[0])


class NewEachTime:
    """Makes a new coupler for each query, as a sender and a receiver in two programs would."""

    def __init__(self, make: Callable[..., Any], mu: Any, nu: Any) -> None:
        self.mu, self._make = mu, partial(make, mu, nu, merge=False)

    def __getattr__(self, query: str) -> Any:
        return getattr(self._make(), query)


def compare(
    name: str, theirs: list[Callable[[], object]], ours: list[Callable[[], object]]
) -> dict:
    """Alternate between the two packages, so that drift falls on both. The first pair warms up."""
    pairs = [(seconds(peer), seconds(own)) for peer, own in zip(theirs, ours, strict=True)]
    peer_time, own_time = map(statistics.mean, zip(*pairs[1:], strict=True))
    times = {"peer_ms": 1e3 * peer_time, "mcg_ms": 1e3 * own_time}
    return {"workload": name, **times, "ratio": peer_time / own_time}


def compare_couplers(name: str, theirs: Any, ours: Any) -> dict:
    """Time both on the same messages, and count their calls to the prior."""
    messages = [ours.mu.sample()[0] for _ in range(MESSAGES + 1)]
    ours.mu.calls = 0
    work = [[partial(send_and_receive, side, x) for x in messages] for side in (theirs, ours)]
    row, symbols = compare(name, *work), sum(map(len, messages))
    return row | {"peer_calls": theirs.mu.calls / symbols, "mcg_calls": ours.mu.calls / symbols}


options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--mec", required=True, help="the path of the checkout")
sys.path.insert(0, options.parse_args().mec)
peer = importlib.import_module("mec")

cart, uniform = cartpole_channel(seed=0), np.full((10, 256), 1 / 256)
vocabularies = np.random.default_rng(0).dirichlet(np.ones(50257), 2)
rows = [
    compare_couplers(name, peer.ARIMEC(Text(100), cart, merge=False), ours)
    for name, ours in {
        "CodeCart, ARIMEC": coupling.ARIMEC(Text(100), cart, merge=False, seed=0),
        "CodeCart, ARIMEC with exact search": coupling.ARIMEC(
            Text(100), cart, merge=False, seed=0, exact_search=True
        ),
        "CodeCart, interval": coupling.IntervalCoupling(Text(100), cart, seed=0),
    }.items()
]
fresh_cart = FreshSteps(np.array(cart.component_distributions))
new = [NewEachTime(package.ARIMEC, FreshText(100), fresh_cart) for package in (peer, coupling)]
rows.insert(1, compare_couplers("CodeCart, ARIMEC, new couplers and arrays", *new))
for name, prior, channel in [
    ("ARIMEC, merging, 50-way", partial(Text, 100), Text(120)),
    ("FIMEC, merging, 50-way", partial(Steps, uniform), Text(30)),
]:
    theirs, ours = (getattr(package, name.split(",")[0]) for package in (peer, coupling))
    rows.append(compare_couplers(name, theirs(prior(), channel), ours(prior(), channel, seed=0)))
greedy = [[partial(p.greedy_mec, *vocabularies, sparse=True)] * 4 for p in (peer, coupling)]
rows.append(compare("greedy_mec, 50,257 points", *greedy))
save("speed/couplers", rows)
