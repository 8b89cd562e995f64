"""Linguistic steganography: one model's text in 100 tokens of another's, without merging."""

import copy

from common import RESULTS, STEGO_COUPLERS, parser, result_name, save

from mcg.eval import (
    plot_curves,
    stego_trials,
)
from mcg.priors import LanguageModel

given = parser(__doc__, samples=100).parse_args()
cover = LanguageModel(given.prior, prompt="Here's an innocuous message:", length=100)
secret = LanguageModel(given.prior, prompt="Here's a secret message:")
rows = []
for coupler in STEGO_COUPLERS:
    for tokens in (20, 35, 50, 70, 85, 100, 120):
        prior = copy.copy(secret)
        prior.length = tokens
        rows.append({"tokens": tokens} | stego_trials(prior, cover, coupler, samples=given.samples))

name = result_name("stego-linguistic", given.prior)
save(name, rows)
labels = {"error_rate": "Message error rate", "token_error_rate": "Token error rate"}
plot_curves(rows, RESULTS / f"{name}.png", ("tokens", "Plaintext (tokens)"), labels)
