"""The midpoint coupler, against the midpoints of a prior's intervals worked out in fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from marginals import RandomTree, support
from stored import GOLDEN

import mcg
from mcg import McgError
from mcg._portable import Keystream
from mcg.coupling import CouplerConfig, MessageSpace, uniform_numbers
from mcg.envs import parallel_env
from mcg.eval import stego_trials
from mcg.priors import Tabular, UniformBytes
from mcg.stego import hide, reveal

MIDPOINT = CouplerConfig("midpoint")
CHANNEL = [0.5, 0.0, 0.125, 0.375]
STORED = GOLDEN / "trajectories" / "midpoint"


def midpoints(prior):
    """Lay the messages along [0, 1) in the order that each depth's rotation gives."""
    masses, turns = support(prior), Keystream(0, "turns")

    def slots(message):
        return [(symbol - turns.word(depth)) % 3 for depth, symbol in enumerate(message)]

    ordered = sorted(masses, key=slots)
    ends = itertools.accumulate(Fraction(masses[message]) for message in ordered)
    return {m: end - Fraction(masses[m]) / 2 for m, end in zip(ordered, ends, strict=True)}


def interval_of(symbols):
    start, width = Fraction(0), Fraction(1)
    for symbol in symbols:
        start += width * Fraction(sum(CHANNEL[:symbol]))
        width *= Fraction(CHANNEL[symbol])
    return start, start + width


@pytest.mark.parametrize("seed", range(4))
def test_symbols_follow_the_midpoint_and_the_posterior_is_bayes_rule(seed):
    prior = RandomTree(seed, 3, 3)
    space, masses, points = MessageSpace.of(prior), support(prior), midpoints(prior)
    for message in masses:
        encoder, decoder, symbols = (
            MIDPOINT.encoder(space, message, None),
            MIDPOINT.decoder(space),
            [],
        )
        while not encoder.delivered():
            symbols.append(encoder.send(CHANNEL))
            decoder.observe(CHANNEL, symbols[-1])
            start, stop = interval_of(symbols)
            possible = {m: masses[m] for m in masses if start <= points[m] < stop}
            assert message in possible
            belief = decoder.belief()
            for other in masses:
                expected = possible.get(other, 0) / sum(possible.values())
                assert math.exp(belief.log_probability(other)) == pytest.approx(expected, abs=1e-6)
        assert decoder.candidate() is not None
        assert encoder.log_likelihood() == 0


def test_once_the_message_is_identified_the_channel_is_sampled():
    encoder = MIDPOINT.encoder(MessageSpace.of(Tabular([0.5, 0.5])), [1], uniform_numbers(0))
    while not encoder.delivered():
        encoder.send(CHANNEL)
    counts = np.bincount([encoder.send(CHANNEL) for _ in range(4000)])
    assert counts / 4000 == pytest.approx(CHANNEL, abs=0.03)
    assert encoder.log_likelihood() == pytest.approx(
        counts[[0, 2, 3]] @ np.log([0.5, 0.125, 0.375])
    )


def test_symbols_that_hold_no_midpoint_still_give_a_guess():
    decoder = MIDPOINT.decoder(MessageSpace.of(Tabular([0.5, 0.5])))
    decoder.observe([0.45, 0.1, 0.45], 1)
    assert decoder.belief().rest.probabilities() == pytest.approx([0.5, 0.5])


def test_every_one_of_512_messages_crosses_the_grid():
    env = parallel_env("CodeGrid", prior=512, coupler="midpoint")
    for message in range(512):
        env.reset(seed=message, options={"message": message})
        total = 0.0
        while env.agents:
            total += env.step({name: env.meme_action(name) for name in env.agents})[1]["sender"]
        assert total == 2


def test_noise_and_steganography_are_refused():
    with pytest.raises(McgError, match="midpoint coupler cannot update under noise"):
        mcg.load("CodeCart", coupler="midpoint", noise=0.05)
    for use in (hide, reveal):
        with pytest.raises(McgError, match="only approximately"):
            use("Hello.", coupler="midpoint")
    with pytest.raises(McgError, match="only approximately"):
        stego_trials(UniformBytes(1), UniformBytes(2), "midpoint")


def test_a_users_coupler_may_keep_the_name():
    class Theirs:
        name, encoder, decoder = "midpoint", None, staticmethod(lambda setup: setup)

    config = CouplerConfig(Theirs).for_steganography()
    assert config.decoder(MessageSpace.of(Tabular([1.0])))._decoder.branching == 1


@pytest.mark.parametrize(("name", "message"), [("text", "Meet me at noon."), ("bytes", bytes(9))])
def test_golden_trajectories(name, message):
    assert mcg.receive(STORED / f"{name}.npz").message == message
