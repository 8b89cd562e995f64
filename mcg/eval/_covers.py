"""Trials of steganography, an add-on that the rest of `mcg.eval` never imports.

`stego_trials` is the paper's protocol: a message of a fixed length in a cover of a fixed length.
`search_effort` counts ARIMEC's work on such messages. The others measure the covers of
`mcg.stego.hide`: what they use of their model, and how far they depart from it. Independent trials
share a language model's forward passes.
"""

import copy
import dataclasses
import math
import random
import secrets
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np
from scipy.special import rel_entr, softmax

from mcg._portable import Floats, checked_seed, entropy, normalised
from mcg._utils.errors import McgError
from mcg.codes import MAX_CANDIDATES, Payload
from mcg.coupling import (
    ARIMECSide,
    Belief,
    CouplerConfig,
    CouplerLike,
    MessageSpace,
    pick,
    source_of,
)
from mcg.eval._statistics import Row, estimate
from mcg.priors import Factored, LanguageModel, Tabular, UniformBytes
from mcg.priors.models import Context, Predictor, in_lockstep
from mcg.stego import OTHER, Cover, Key, Scheme, reveal, writable_tokens, write_cover

# Trials may take turns with these marginals, since a call leaves no state in them.
_STATELESS_MARGINALS = (Factored, LanguageModel, Tabular, UniformBytes)
_BLOCK_BITS = 8  # The default of `hide`, so that a symbol of the ciphertext is a byte.
_TOKENS_A_BYTE = 3  # About how many tokens a byte of ciphertext takes, for sizing a batch.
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

_Case = TypeVar("_Case")
_Result = TypeVar("_Result")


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
    if merge and (config.custom or config.name == "interval"):
        raise McgError(f"only the IMEC couplers merge, so leave merge out for {config.name}")
    seeds = _sample_seeds(samples, seed)

    def trial(seed: int) -> tuple[float, float]:
        return _transmit(prior, cover, config.seeded(seed))

    trials = dict(_batched_trials(trial, seeds, _concurrent_trials([prior, cover], config)))
    joint_bits, wrong_share = np.array([trials[each] for each in seeds]).T
    return {
        "coupler": config.name,
        **estimate("joint_bits", joint_bits),
        **estimate("error_rate", wrong_share > 0, is_rate=True),
        **estimate("token_error_rate", wrong_share, is_rate=True),
    }


def search_effort(
    prior: Any, cover: Any, *, exact_search: bool = False, samples: int = 100, seed: int = 0
) -> Row:
    """Count the `nodes` that ARIMEC touches a step, and its `calls` to the prior a symbol.

    Each message from the marginal `prior` is sent, without merging, until it has arrived or the
    marginal `cover` ends. Each measure has a 95% interval under `<measure>_ci`.
    """
    efforts = [_effort(prior, cover, exact_search, each) for each in _sample_seeds(samples, seed)]
    nodes, calls = np.array(efforts).T
    return estimate("nodes", nodes) | estimate("calls", calls)


def cover_trials(
    models: Sequence[LanguageModel],
    coupler: CouplerLike = "interval",
    *,
    size: int = 16,
    timed: bool = False,
) -> Iterator[Row]:
    """Hide `size` random bytes under each model, and reveal them from a saved file.

    Keys and nonces are random, as in `mcg.stego.hide`, so no two runs give the same texts.

    Args:
        models: One for each trial, such as one model with many prompts.
        coupler: In any form that `hide` takes.
        size: Of each message, in bytes.
        timed: Run one trial at a time, and time it. Otherwise they share forward passes.

    Yields:
        A row for each trial, as it finishes. It has the model's `index`, whether the message was
        `read`, the `message_bits` and `ciphertext_bits`, the `restarts` after loops, the text's
        `tokens`, and the forward `passes` that wrote it. Up to the byte that completes the message,
        it has the `carrying_tokens`, their `information_bits`, and `entropy_bits`, which adds up
        each step's entropy. If timed, it has the CPU time of writing and reading, `hide_seconds`
        and `reveal_seconds`, and the model's part of the first, `model_seconds`. The passes and the
        times leave out the prompt and any abandoned text.
    """
    length = _TOKENS_A_BYTE * size
    slots = 1 if timed else min((each.predictor.batch_size(length) for each in models), default=1)

    def trial(index: int) -> Row:
        return _whole_cover(models[index], coupler, secrets.token_bytes(size))

    for index, row in _batched_trials(trial, range(len(models)), slots):
        kept = {key: value for key, value in row.items() if timed or not key.endswith("_seconds")}
        yield {"index": index, **kept}


def cover_efficiency(
    model: LanguageModel, coupler: CouplerLike = "arimec", *, samples: int = 100, seed: int = 0
) -> Row:
    """Measure the share of a cover's information that a 1,000-bit ciphertext uses.

    Returns:
        `coupler`, the share `used`, and `cover_bits` with its 95% interval: the information of the
        text up to the byte that completes the message.
    """
    config = CouplerConfig(coupler).for_steganography()
    bits = [_cover_bits(model, config, each) for each in _sample_seeds(samples, seed)]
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
    seeds = _sample_seeds(samples, seed)

    def trial(index: int) -> tuple[float, ...]:
        each = models[index % len(models)]
        return *_token_bits(each.predictor, seeds[index]), _splitting_bits(each, seeds[index])

    slots = min(each.predictor.batch_size(_TEXT_BYTES) for each in models)
    trials = dict(_batched_trials(trial, range(samples), slots))
    columns = np.array([trials[index] for index in range(samples)]).T
    departures = dict(zip(_DEPARTURES, columns, strict=True))
    return [
        {"departure": key, **estimate("bits_a_token", bits)} for key, bits in departures.items()
    ]


def _sample_seeds(samples: int, seed: int) -> range:
    """Return a seed for each sample. Those of two `seed`s do not overlap."""
    if samples < 1:
        raise McgError(f"samples must be at least 1, not {samples}")
    first = checked_seed(seed) << 32
    return range(first, first + samples)


def _draw(marginal: Any, rng: random.Random) -> tuple[list[int], float]:
    """Draw a sequence, and return it with its information in bits."""
    sequence, likelihood = Belief([], source_of(marginal, "prior")).draw(rng.random)
    return sequence, -likelihood / math.log(2)


def _batched_trials(
    trial: Callable[[_Case], _Result], cases: Sequence[_Case], slots: int
) -> Iterator[tuple[_Case, _Result]]:
    """Yield each case with its result, as it finishes. Up to `slots` trials run at once."""
    unplayed = iter(cases)

    def play() -> Generator[tuple[_Case, _Result], None, None]:
        for case in unplayed:
            yield case, trial(case)

    slots = min(slots, len(cases))
    return in_lockstep(play() for _ in range(slots)) if slots > 1 else play()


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
    message, message_bits = _draw(prior, rng)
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


class _Stopwatch:
    """Times the writing or reading of one text, from the end of the pass over its prompt."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.passes, self.model_seconds = 0, 0.0
        self._started = time.process_time()

    def seconds(self) -> float:
        return time.process_time() - self._started


class _TimedPredictor(Predictor):
    """Reports its forward passes, and those of its forks, to a stopwatch."""

    def __init__(self, like: Predictor, stopwatch: _Stopwatch) -> None:
        super().__init__(like.checkpoint, like.prompt, like.temperature, like.top_k, like.top_p)
        self._stopwatch = stopwatch

    def fork(self) -> Predictor:
        return _TimedPredictor(self, self._stopwatch)

    def probabilities(self, context: Context) -> Floats:
        started = time.process_time()
        masses = super().probabilities(context)
        self._stopwatch.passes += 1
        self._stopwatch.model_seconds += time.process_time() - started
        if context is self.start:
            self._stopwatch.restart()
        return masses


def _effort(prior: Any, cover: Any, exact_search: bool, seed: int) -> tuple[float, float]:
    rng, space = random.Random(seed), MessageSpace.of(prior)
    message, _ = _draw(prior, rng)
    tree = space.source, space.branching, exact_search
    sender = ARIMECSide(*tree, message, merge=False, random=rng.random)
    node, searches = source_of(cover, "cover"), 1
    while not sender.delivered():
        channel = node.probabilities()
        if not len(channel):
            break
        node = node.after(sender.send(channel))
        searches += 1
    return sender.partitions.visits / searches, sender.partitions.tree.expansions / len(message)


def _whole_cover(model: LanguageModel, coupler: CouplerLike, message: bytes) -> Row:
    key, payload, stopwatch = Key.generate(), Payload.of(message), _Stopwatch()
    model = copy.copy(model)
    model.predictor = _TimedPredictor(model.predictor, stopwatch)
    scheme = Scheme.of(key, model, None, CouplerConfig(coupler).for_steganography(), _BLOCK_BITS)

    steps = [(step, len(step.text)) for step in write_cover(scheme, payload)]
    last, _ = steps[-1]
    row: Row = {
        "hide_seconds": stopwatch.seconds(),
        "model_seconds": stopwatch.model_seconds,
        "passes": stopwatch.passes,
    }
    row["read"] = _read_from_a_file(last.text.decode(), key, model, coupler) == message
    row["reveal_seconds"] = stopwatch.seconds()

    carrying = [it for it in steps if it[0].attempt == last.attempt and not it[0].is_tail]
    _, carrying_bytes = carrying[-1]
    return row | {
        "message_bits": 8 * len(message),
        "ciphertext_bits": _BLOCK_BITS * len(scheme.code.encode(payload)),
        "restarts": last.attempt,
        "tokens": _token_count(model, last.text),
        "carrying_tokens": _token_count(model, last.text[:carrying_bytes]),
        "information_bits": -sum(math.log2(step.channel[step.symbol]) for step, _ in carrying),
        "entropy_bits": sum(entropy(step.channel) for step, _ in carrying),
    }


def _read_from_a_file(
    text: str, key: Key, model: LanguageModel, coupler: CouplerLike
) -> str | bytes | None:
    with TemporaryDirectory() as folder:
        path = Path(folder, "cover.txt")
        path.write_text(text, "utf-8")
        try:
            return reveal(path.read_text("utf-8"), key, model=model, coupler=coupler)
        except McgError:
            return None


def _token_count(model: LanguageModel, text: bytearray) -> int:
    return len(model.predictor.vocabulary.encode(bytes(text)) or text)


def _cover_bits(model: LanguageModel, config: CouplerConfig, seed: int) -> float:
    rng, cover, bits = random.Random(seed), Cover(model), 0.0
    ciphertext = UniformBytes(_CIPHERTEXT_BYTES)
    space = dataclasses.replace(MessageSpace.of(ciphertext), max_candidates=MAX_CANDIDATES)
    encoder = config.encoder(space, _draw(ciphertext, rng)[0], rng.random)
    while not encoder.delivered():
        channel = cover.probabilities()
        symbol = encoder.send(channel)
        cover.append(symbol)
        bits -= math.log2(channel[symbol])
    return bits


def _splitting_bits(model: LanguageModel, seed: int) -> float:
    """Compare with a channel that keeps many contexts where splits meet, and defers nothing."""
    rng, nats = random.Random(seed), 0.0
    ours, exact = Cover(model), Cover(model, contexts=_REFERENCE_CONTEXTS, may_defer=False)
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
