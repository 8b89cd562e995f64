"""Merging: the joint entropy of 10 bytes and a cover of about 80 bits, by number of components."""

import numpy as np
from common import RESULTS, bits_a_token, parser, result_name, save

from mcg.eval import (
    plot_curves,
    stego_trials,
)
from mcg.priors import Factored, LanguageModel

# The information in the message, and about that in the cover.
BITS = 80
# Each curve's coupler, and whether it merges.
METHODS = {
    "fimec": ("fimec", False),
    "fimec, merging": ("fimec", True),
    "interval": ("interval", False),
}

given = parser(__doc__, samples=1000).parse_args()
cover = LanguageModel(given.prior, length=round(BITS / bits_a_token(given.prior, 20)))
rows = []
for method, (coupler, merge) in METHODS.items():
    for components in (10, 20, 40, 80):
        values = 2 ** (BITS // components)
        prior = Factored(np.full((components, values), 1 / values))
        measure = stego_trials(prior, cover, coupler, merge=merge, samples=given.samples)
        rows.append(
            {"method": method, "components": components, "cover_tokens": cover.length, **measure}
        )

name = result_name("merging", given.prior)
save(name, rows)
labels = {"joint_bits": "Joint entropy (bits)"}
plot_curves(
    rows, RESULTS / f"{name}.png", ("components", "Components"), labels, by="method", log=True
)
