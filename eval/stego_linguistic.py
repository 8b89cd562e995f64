"""Linguistic steganography: one model's text in 100 tokens of another's, without merging."""

import copy

import numpy as np
from common import draw, parser, result_name, save, transmit

from mcg.coupling._named import COUPLERS
from mcg.eval._statistics import estimate
from mcg.priors import LanguageModel

given = parser(__doc__, samples=100).parse_args()
cover = LanguageModel(given.prior, prompt="Here's an innocuous message:", length=100)
secret = LanguageModel(given.prior, prompt="Here's a secret message:")
rows = []
for coupler in COUPLERS:
    for tokens in (20, 35, 50, 70, 85, 100, 120):
        prior = copy.copy(secret)
        prior.length = tokens
        trials = [transmit(prior, cover, coupler, False, seed) for seed in range(given.samples)]
        wrong = np.array([trial.wrong_symbols for trial in trials])
        measures = estimate("error_rate", wrong > 0, is_rate=True)
        measures |= estimate("token_error_rate", wrong / tokens, is_rate=True)
        rows.append({"method": coupler, "tokens": tokens, **measures})

name = result_name("stego-linguistic", given.prior)
save(name, rows)
labels = {"error_rate": "Message error rate", "token_error_rate": "Token error rate"}
draw(name, rows, ("tokens", "Plaintext (tokens)"), labels)
