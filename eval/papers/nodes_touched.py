"""ARIMEC's search: nodes touched a step against the size of the prefix tree, on a text channel."""

import math

from eval.common import RESULTS, parser, result_name, save
from mcg.eval import (
    plot_curves,
    search_effort,
)
from mcg.priors import LanguageModel, UniformBytes

given = parser(__doc__, samples=100).parse_args()
cover = LanguageModel(given.prior, length=10**6)
rows = []
for length in (2, 4, 8, 16, 32, 64):
    priors = {"text": LanguageModel(given.prior, length=length), "bytes": UniformBytes(length)}
    for kind, prior in priors.items():
        for search in ("exact", "default"):
            digits = length * math.log10(prior.branching_factor)
            measures = search_effort(
                prior, cover, exact_search=search == "exact", samples=given.samples
            )
            rows.append({"method": f"{kind}, {search} search", "digits": digits, **measures})

name = result_name("papers/nodes-touched", given.prior)
save(name, rows)
labels = {"nodes": "Nodes touched a step", "calls": "Prior calls a symbol"}
plot_curves(
    rows,
    RESULTS / f"{name}.png",
    ("digits", "log10 of the prefix tree's size"),
    labels,
    by="method",
)
