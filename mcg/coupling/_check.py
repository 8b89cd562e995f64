"""Testing a coupler on a small problem whose right answers are known.

A coupler must repeat itself, decode, and keep both marginals. The marginals are tested by counting
how often each sequence comes up, and a count is refused only if Chernoff's bound makes it all but
impossible. So a sound coupler does not fail by chance.
"""

import copy
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice, product

import numpy as np

from mcg._portable import Floats
from mcg._utils.errors import McgError
from mcg.coupling._couplers import CouplerConfig, CouplerLike, MessageSpace
from mcg.coupling._likelihoods import Seen, noisy
from mcg.coupling._marginals import uniform_numbers
from mcg.coupling._protocols import TrackedDecoder
from mcg.coupling._sources import END, Belief, Random, Source, pick

# Uneven masses, zeros, messages of several lengths, and a step with no choice.
_TREE = {
    (): [0.5, 0.3, 0.2],
    (0,): [0.1, 0.0, 0.9],
    (1,): [0.6, 0.4],
    (0, 2): [0.7, 0.3],
    (1, 0): [0.25, 0.25, 0.5],
}
# The channel goes round these distributions.
_CHANNELS = [np.array(row) for row in ([0.7, 0.3], [0.0, 1.0], [0.2, 0.0, 0.45, 0.35], [0.5, 0.5])]
_DECODED_MESSAGES = 30  # How many messages must be decoded.
_DECODING_STEPS = 200  # The symbols that each of them gets, which is far more than it needs.
_NOISE = 0.1  # For a coupler that says that it handles noise.
_FALSE_ALARM = 1e-9  # The most chance that one count of a sound coupler looks wrong.


@dataclass
class _Node(Source):
    prefix: tuple[int, ...] = ()

    def probabilities(self) -> Floats:
        return np.array(_TREE.get(self.prefix, END))

    def after(self, symbol: int) -> Source:
        return _Node((*self.prefix, symbol))


_SPACE = MessageSpace(_Node(), branching=3)


def check_coupler(coupler: CouplerLike, *, samples: int = 4000, seed: int = 0) -> None:
    """Raise `McgError` unless a coupler is reproducible, decodes and keeps both marginals.

    One that sets `handles_noise` or `handles_likelihoods` is tried with those too. The marginals
    are tested by sampling, so a sound coupler fails less than once in a million runs, and a slight
    bias can pass.

    Args:
        coupler: In any form that `mcg.load` takes.
        samples: For the marginals. With 4,000, an error of 0.05 in a probability is found.
        seed: Fixes the samples.
    """
    if samples < 1:
        raise McgError(f"samples must be at least 1, not {samples}")
    custom = CouplerConfig(coupler).custom
    configs = [CouplerConfig(custom or coupler)]
    if getattr(custom, "handles_noise", False):
        configs.append(CouplerConfig(custom or coupler, noise=_NOISE))
    if getattr(custom, "handles_likelihoods", False):
        configs.append(CouplerConfig(custom or coupler, soft=True))
    for config in configs:
        random = uniform_numbers(seed)
        _check_decoding(config, random)
        _check_marginals(config, random, samples)


def behaviour_of(config: CouplerConfig) -> list[list[int]]:
    """Return what a coupler sends in a few fixed trials, to tell it from another of its name."""
    return [_send(config.seeded(seed), uniform_numbers(seed), 20)[2] for seed in range(8)]


def _check_decoding(config: CouplerConfig, random: Random) -> None:
    receivers = copy.deepcopy(config)  # So that nothing reaches a decoder through the coupler.
    for _ in range(_DECODED_MESSAGES):
        seed = int(random() * 2**53)
        run = _send(config.seeded(seed), uniform_numbers(seed), _DECODING_STEPS)
        if run != _send(config.seeded(seed), uniform_numbers(seed), _DECODING_STEPS):
            raise McgError(f"{config.name} does not repeat itself; use only `random` and the seed")
        message, _, executed = run
        guess = _receive(receivers.seeded(seed), executed).belief().majority()
        if guess != message:
            raise McgError(
                f"{config.name} does not decode: after {_DECODING_STEPS} symbols of the message "
                f"{message}, a decoder believes in {guess or 'none'}"
            )


def _check_marginals(config: CouplerConfig, random: Random, samples: int) -> None:
    sent: Counter[Hashable] = Counter()
    believed: Counter[Hashable] = Counter()
    for _ in range(samples):
        seeded = config.seeded(int(random() * 2**53))
        _, chosen, executed = _send(seeded, random, len(_CHANNELS))
        sent.update(tuple(chosen[: length + 1]) for length in range(len(chosen)))
        # After one symbol, while the posterior is still spread out.
        believed[tuple(_receive(seeded, executed[:1]).belief().draw(random)[0])] += 1
    for symbols, mass in _channel_prefixes():
        if _is_unlikely(sent[symbols], samples, mass):
            raise McgError(
                f"{config.name} does not keep the channel's marginal: it begins with "
                f"{list(symbols)} in {sent[symbols] / samples:.3f} of the runs, and should in "
                f"{mass:.3f}"
            )
    for message, mass in _messages():
        if _is_unlikely(believed[message], samples, mass):
            raise McgError(
                f"{config.name} does not keep the prior's marginal: its posteriors give "
                f"{list(message)} {believed[message] / samples:.3f} on average, not {mass:.3f}"
            )


def _send(
    config: CouplerConfig, random: Random, steps: int
) -> tuple[list[int], list[int], list[int]]:
    """Draw a message, and return it with the chosen symbols and those that came out."""
    message, _ = Belief([], _SPACE.source).draw(random)
    encoder = config.encoder(_SPACE, message, random)
    chosen, executed = [], []
    for channel in islice(cycle(_CHANNELS), steps):
        symbol = encoder.send(channel)
        chosen.append(symbol)
        if config.noise or config.soft:
            symbol = pick(np.ones(len(channel)), random()) if random() < _NOISE else symbol
            encoder.observe(channel, _seen(config, channel, symbol))
        executed.append(symbol)
    return message, chosen, executed


def _receive(config: CouplerConfig, symbols: Sequence[int]) -> TrackedDecoder:
    decoder = config.decoder(_SPACE)
    for channel, symbol in zip(cycle(_CHANNELS), symbols):
        decoder.observe(channel, _seen(config, channel, symbol))
    return decoder


def _seen(config: CouplerConfig, channel: Floats, symbol: int) -> Seen:
    """A soft coupler gets the same noise, as likelihoods."""
    floor, weights = noisy(len(channel), symbol, _NOISE)
    return floor + weights if config.soft else symbol


def _channel_prefixes() -> Iterator[tuple[tuple[int, ...], float]]:
    for length in range(1, len(_CHANNELS) + 1):
        for steps in product(*map(enumerate, _CHANNELS[:length])):
            symbols, masses = zip(*steps, strict=True)
            yield symbols, math.prod(masses)


def _messages(prefix: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], float]]:
    if prefix not in _TREE:
        yield prefix, 1.0
    for symbol, mass in enumerate(_TREE.get(prefix, [])):
        yield from ((message, mass * rest) for message, rest in _messages((*prefix, symbol)))


def _is_unlikely(count: int, samples: int, mass: float) -> bool:
    """Chernoff's bound: a count this far out has a chance of at most exp(-divergence)."""
    if not mass:
        return count > 0
    sides = (count, samples * mass), (samples - count, samples * (1 - mass))
    divergence = sum(seen * math.log(seen / expected) for seen, expected in sides if seen)
    return divergence > -math.log(_FALSE_ALARM)
