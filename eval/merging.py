"""Merging: the joint entropy of 10 bytes and a cover of about 80 bits, by number of components."""

import numpy as np
from common import bits_a_token, draw, parser, result_name, save, transmit

from mcg.eval._statistics import estimate
from mcg.priors import Factored, LanguageModel

BITS = 80
METHODS = {
    "fimec": ("fimec", False),
    "fimec, merging": ("fimec", True),
    "interval": ("interval", False),
}

given = parser(__doc__, samples=1000).parse_args()
cover = LanguageModel(given.prior, length=20)
cover.length = round(BITS / bits_a_token(cover))
rows = []
for method, (coupler, merge) in METHODS.items():
    for components in (10, 20, 40, 80):
        values = 2 ** (BITS // components)
        prior = Factored(np.full((components, values), 1 / values))
        trials = [transmit(prior, cover, coupler, merge, seed) for seed in range(given.samples)]
        measure = estimate("joint_bits", [trial.joint_bits for trial in trials])
        rows.append(
            {"method": method, "components": components, "cover_tokens": cover.length, **measure}
        )

name = result_name("merging", given.prior)
save(name, rows)
draw(name, rows, ("components", "Components"), {"joint_bits": "Joint entropy (bits)"}, log=True)
