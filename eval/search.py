"""ARIMEC's search: nodes touched a step against the size of the prefix tree, on a text channel."""

import math
import random
from typing import Any

import numpy as np
from common import draw, parser, result_name, sample, save

from mcg.coupling._imec import SequenceIMEC
from mcg.coupling._marginals import source_of
from mcg.coupling._prefix_tree import PrefixTreePartitions
from mcg.eval._statistics import estimate
from mcg.priors import LanguageModel, UniformBytes


def effort(prior: Any, exact_search: bool, seed: int) -> tuple[float, float]:
    """Deliver one message, and return the nodes touched a step and the prior calls a symbol."""
    rng = random.Random(seed)
    message, _ = sample(prior, rng)
    partitions = PrefixTreePartitions(
        source_of(prior, "prior"), prior.branching_factor, exact_search
    )
    sender = SequenceIMEC(partitions, message, merge=False, random=rng.random)
    node, searches = source_of(cover, "cover"), 1
    while not sender.delivered():
        node, searches = node.after(sender.send(node.probabilities())), searches + 1
    return partitions.visits / searches, partitions.expansions / len(message)


given = parser(__doc__, samples=100).parse_args()
cover = LanguageModel(given.prior, length=10**6)
rows = []
for length in (2, 4, 8, 16, 32, 64):
    priors = {"text": LanguageModel(given.prior, length=length), "bytes": UniformBytes(length)}
    for kind, prior in priors.items():
        for search in ("exact", "default"):
            efforts = [effort(prior, search == "exact", seed) for seed in range(given.samples)]
            touched, calls = np.array(efforts).T
            digits = length * math.log10(prior.branching_factor)
            measures = estimate("nodes", touched) | estimate("calls", calls)
            rows.append({"method": f"{kind}, {search} search", "digits": digits, **measures})

name = result_name("search", given.prior)
save(name, rows)
labels = {"nodes": "Nodes touched a step", "calls": "Prior calls a symbol"}
draw(name, rows, ("digits", "log10 of the prefix tree's size"), labels)
