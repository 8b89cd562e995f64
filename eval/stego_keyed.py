"""Information-theoretic steganography: uniform bytes in 100 cover tokens, without merging."""

import numpy as np
from common import bits_a_token, draw, parser, result_name, save, transmit

from mcg.coupling._named import COUPLERS
from mcg.eval._statistics import estimate
from mcg.priors import LanguageModel, UniformBytes

given = parser(__doc__, samples=100).parse_args()
cover = LanguageModel(given.prior, length=100)
capacity_bytes = bits_a_token(cover) * cover.length / 8
rows = []
for coupler in COUPLERS:
    for share in (0.5, 0.65, 0.8, 0.95, 1.1):
        size = round(share * capacity_bytes)
        trials = [
            transmit(UniformBytes(size), cover, coupler, False, seed)
            for seed in range(given.samples)
        ]
        joint_bits, wrong = np.array(trials).T
        measures = estimate("joint_bits", joint_bits) | estimate(
            "error_rate", wrong > 0, is_rate=True
        )
        rows.append({"method": coupler, "bytes": size, **measures})

name = result_name("stego-keyed", given.prior)
save(name, rows)
labels = {"joint_bits": "Joint entropy (bits)", "error_rate": "Error rate"}
draw(name, rows, ("bytes", "Ciphertext (bytes)"), labels)
