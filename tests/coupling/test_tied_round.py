"""The round for tied blocks gives the bits of the general one, wherever it applies."""

import numpy as np
import pytest

from mcg.coupling._round import NO_WEIGHTS, UNKNOWN, couple_round, couple_tied_round


def channels(rng, symbols):
    """Some are random. Others have zeros, tiny masses, or ratios that the blocks fill evenly."""
    while True:
        masses = rng.dirichlet([1] * symbols) if rng.random() < 0.5 else rng.integers(1, 4, symbols)
        masses = masses * rng.choice([1, 0, 1e-9], symbols, p=[0.9, 0.05, 0.05])
        if masses.any():
            yield masses / masses.sum()


@pytest.mark.parametrize("symbols", [1, 2, 3, 4])
@pytest.mark.parametrize("merge", [False, True])
def test_it_agrees_with_the_general_round(symbols, merge):
    rng, applied, rounds = np.random.default_rng(symbols), 0, 0
    for size in [*range(1, 130), 600, 1024, 4096, 50257]:
        blocks = rng.choice([1.0, 0.0, 0.3, 1e-30], size, p=[0.85, 0.05, 0.05, 0.05])
        blocks = np.ones(size) if size % 2 == 0 or not blocks.any() else blocks
        blocks /= blocks.sum()
        for _, channel in zip(range(6), channels(rng, symbols), strict=False):
            observed = rng.choice(np.flatnonzero(channel))
            block, uniform = rng.integers(size), rng.random()
            for known in [(block, UNKNOWN), (block, observed), (UNKNOWN, observed)]:
                expected, found = blocks.copy(), blocks.copy()
                outcome = couple_round(
                    expected, channel.copy(), *known, uniform, merge, 0.0, NO_WEIGHTS
                )
                ours = couple_tied_round(found, channel, *known, uniform)
                applies = ours[0] != UNKNOWN
                assert found.tobytes() == (expected if applies else blocks).tobytes()
                assert not applies or (*ours, True) == outcome
                applied, rounds = applied + applies, rounds + 1
            blocks = expected
    assert applied > rounds / 10
