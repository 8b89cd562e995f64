"""The paper's steganography trials: a message of a fixed length in a cover of a fixed length."""

import math
import random
from itertools import zip_longest
from typing import Any

import numpy as np

from mcg.coupling import CouplerConfig, CouplerLike, MessageSpace, source_of
from mcg.eval._batching import batched_trials
from mcg.eval._sampling import draw, sample_seeds
from mcg.eval._statistics import Row, estimate
from mcg.priors import Factored, LanguageModel, Tabular, UniformBytes

# Trials may take turns with these marginals, since a call leaves no state in them.
_STATELESS_MARGINALS = (Factored, LanguageModel, Tabular, UniformBytes)


def stego_trials(
    prior: Any,
    cover: Any,
    coupler: CouplerLike = "arimec",
    *,
    merge: bool = False,
    samples: int = 100,
    seed: int = 0,
) -> Row:
    """Couple messages from `prior` with whole sequences from `cover`, and decode them.

    Args:
        prior: Any marginal, such as `UniformBytes` for a ciphertext.
        cover: Any marginal, such as a `LanguageModel` with a `length`.
        coupler: In any form that `mcg.load` takes.
        merge: Whether the IMEC couplers merge. In the paper's trials they do not.
        samples: How many messages to send.
        seed: Trials with one seed send the same messages.

    Returns:
        `coupler`, `error_rate`, `token_error_rate` and `joint_bits`, the mean of
        -log2 p(message, cover). Each measure has a 95% interval under `<measure>_ci`.
    """
    config = CouplerConfig(coupler, merge=merge).for_steganography()
    seeds = sample_seeds(samples, seed)

    def trial(seed: int) -> tuple[float, float]:
        return _transmit(prior, cover, config.seeded(seed))

    trials = dict(batched_trials(trial, seeds, _concurrent_trials([prior, cover], config)))
    joint_bits, wrong_share = np.array([trials[each] for each in seeds]).T
    return {
        "coupler": config.name,
        **estimate("joint_bits", joint_bits),
        **estimate("error_rate", wrong_share > 0, is_rate=True),
        **estimate("token_error_rate", wrong_share, is_rate=True),
    }


def _concurrent_trials(marginals: list[Any], config: CouplerConfig) -> int:
    """Return how many trials should share each forward pass of the language models."""
    # A user's coupler or marginal may keep state from one call to the next.
    if config.custom or any(type(each) not in _STATELESS_MARGINALS for each in marginals):
        return 1
    sizes = [
        each.predictor.batch_size(each.length)
        for each in marginals
        if isinstance(each, LanguageModel)
    ]
    return min(sizes, default=1)


def _transmit(prior: Any, cover: Any, config: CouplerConfig) -> tuple[float, float]:
    rng = random.Random(config.seed)
    message, message_bits = draw(prior, rng)
    encoder = config.encoder(MessageSpace.of(prior), message, rng.random)
    decoder = config.decoder(MessageSpace.of(prior))
    node = source_of(cover, "cover")
    while len(channel := node.probabilities()):
        symbol = encoder.send(channel)
        decoder.observe(channel, symbol)
        node = node.after(symbol)
    guess, _ = decoder.belief().draw(None)
    wrong = [ours != theirs for ours, theirs in zip_longest(message, guess)]
    return message_bits - encoder.log_likelihood() / math.log(2), sum(wrong) / max(len(wrong), 1)
