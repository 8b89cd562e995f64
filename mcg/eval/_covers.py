"""How well the covers of `mcg.stego.hide` use their model, and how far they depart from it."""

import copy
import dataclasses
import math
import random
from collections.abc import Sequence

import numpy as np
from scipy.special import rel_entr, softmax

from mcg._portable import Floats, normalised
from mcg.codes import MAX_CANDIDATES
from mcg.coupling import CouplerConfig, CouplerLike, MessageSpace, pick
from mcg.eval._batching import batched_trials
from mcg.eval._sampling import draw, sample_seeds
from mcg.eval._statistics import Row, estimate
from mcg.priors import LanguageModel, UniformBytes
from mcg.priors.models import Predictor
from mcg.stego import OTHER, Cover, writable_tokens

# Efficiency is measured with a ciphertext of 1,000 bits.
_CIPHERTEXT_BYTES = 125
# The length of each text on which the cost of joining tokenisations is measured.
_TEXT_BYTES = 100
# The length of each text on which the other departures are measured.
_TEXT_TOKENS = 30
# The reference for that cost keeps this many tokenisations apart.
_REFERENCE_CONTEXTS = 16
# In the order in which they are measured.
_DEPARTURES = ("snapping", "no end marker", "no fragile tokens", "splitting")


def cover_efficiency(
    model: LanguageModel, coupler: CouplerLike = "arimec", *, samples: int = 100, seed: int = 0
) -> Row:
    """Measure the share of a cover's information that a 1,000-bit ciphertext uses.

    Returns:
        `coupler`, the share `used`, and `cover_bits` with its 95% interval: the information of the
        text up to the byte that completes the message.
    """
    config = CouplerConfig(coupler).for_steganography()
    bits = [_cover_bits(model, config, each) for each in sample_seeds(samples, seed)]
    used = 8 * _CIPHERTEXT_BYTES / float(np.mean(bits))
    return {"coupler": config.name, "used": used, **estimate("cover_bits", bits)}


def cover_departures(
    model: LanguageModel | Sequence[LanguageModel], *, samples: int = 100, seed: int = 0
) -> list[Row]:
    """Measure each `departure` of a cover from its model, as a divergence in `bits_a_token`.

    Given several models, such as one with many prompts, the samples take them in turn. Where a
    cover defers forward passes, "splitting" includes the cost of that.
    """
    models = [model] if isinstance(model, LanguageModel) else model
    seeds = sample_seeds(samples, seed)

    def trial(index: int) -> tuple[float, ...]:
        each = models[index % len(models)]
        return *_token_bits(each.predictor, seeds[index]), _splitting_bits(each, seeds[index])

    slots = min(each.predictor.batch_size(_TEXT_BYTES) for each in models)
    trials = dict(batched_trials(trial, range(samples), slots))
    columns = np.array([trials[index] for index in range(samples)]).T
    departures = dict(zip(_DEPARTURES, columns, strict=True))
    return [
        {"departure": key, **estimate("bits_a_token", bits)} for key, bits in departures.items()
    ]


def _cover_bits(model: LanguageModel, config: CouplerConfig, seed: int) -> float:
    rng, cover, bits = random.Random(seed), Cover(model), 0.0
    ciphertext = UniformBytes(_CIPHERTEXT_BYTES)
    space = dataclasses.replace(MessageSpace.of(ciphertext), max_candidates=MAX_CANDIDATES)
    encoder = config.encoder(space, draw(ciphertext, rng)[0], rng.random)
    while not encoder.delivered():
        channel = cover.probabilities()
        symbol = encoder.send(channel)
        cover.append(symbol)
        bits -= math.log2(channel[symbol])
    return bits


def _splitting_bits(model: LanguageModel, seed: int) -> float:
    """Compare with a channel that keeps many contexts where splits meet, and defers nothing."""
    rng, nats = random.Random(seed), 0.0
    ours, exact = Cover(model), Cover(model, contexts=_REFERENCE_CONTEXTS, version=2)
    for _ in range(_TEXT_BYTES):
        channel = _next_byte(ours)
        nats += rel_entr(channel, exact.probabilities()).sum()
        byte = pick(channel, rng.random())
        if ours.symbol_for(byte) == OTHER:
            ours.append(OTHER)
        ours.append(byte)
        exact.append(byte)
    tokens = model.predictor.vocabulary.encode(bytes(ours.text)) or ours.text
    return nats / math.log(2) / len(tokens)


def _next_byte(cover: Cover) -> Floats:
    """Return the next byte's distribution, of shape (256,), with `OTHER` shared out."""
    channel = cover.probabilities()
    if len(channel) == OTHER:
        return channel
    after_other = copy.copy(cover)
    after_other.append(OTHER)
    return channel[:OTHER] + channel[OTHER] * after_other.probabilities()


def _token_bits(predictor: Predictor, seed: int) -> Floats:
    """Return the cost of snapping, of banning the end, and of banning fragile tokens."""
    predictor = predictor.fork()  # Its cache of predictions is freed with it.
    rng, place, costs = random.Random(seed), predictor.start, []
    network = predictor.checkpoint.network.fork()
    for _ in range(_TEXT_TOKENS):
        snapped = predictor.probabilities(place)
        unsnapped = softmax(network.logits(place.tokens)[0] / predictor.temperature)
        usable = snapped * writable_tokens(predictor.vocabulary)
        going_on = 1 - snapped[predictor.checkpoint.ends].sum()
        bans = -math.log(going_on), -math.log(usable.sum() / going_on)
        costs.append((rel_entr(snapped, unsnapped).sum(), *bans))
        token = pick(normalised(predictor.truncated(usable)), rng.random())
        place = predictor.extend(place, token)
    return np.mean(costs, axis=0) / math.log(2)
