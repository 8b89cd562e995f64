import hashlib
from itertools import product

import numpy as np
import pytest
from scipy import stats

from mcg.codes.spinal import (
    FRAME_SKIPS,
    PERIOD,
    MessageBlock,
    SoftDecisions,
    SpinalCode,
    SpinalDecoder,
    _decoder,
    bits_needed,
)
from mcg.codes.spinal._alignment import align
from mcg.codes.spinal._decoder import CycleSearch
from mcg.codes.spinal._spine import from_chunks, hash_key, siphash, to_chunks

CODE = SpinalCode(b"secret", 1)
BLOCK = MessageBlock(1, b"8 bytes!")
NUMBERS = CODE.variates(BLOCK)


def seen(variates, flips=0.02, seed=0):
    """A reading of each variate's first bit, through a binary symmetric channel."""
    flipped = np.random.default_rng(seed).random(variates.shape) < flips
    densities = np.where(np.eye(2)[(variates >> 7) ^ flipped], 2 - 2 * flips, 2 * flips)
    return SoftDecisions(densities, np.tile([0.005, 0.98, 0.012, 0.002, 0.001], (len(variates), 1)))


def decoded(*stretches, code=CODE):
    decoder = SpinalDecoder(code)
    for variates in stretches:
        decoder.add([seen(variates)])
    return decoder.read(last=True), decoder


def test_siphash_gives_the_value_in_its_paper():
    state, counter = np.frombuffer(bytes(range(15)) + b"\0", "<u8").reshape(2, 1).copy()
    assert siphash(hash_key(bytes(range(16))), state, counter)[0] == 0xA129CA6149BE45E5


@pytest.mark.parametrize(
    ("secret", "dimensions", "block", "digest"),
    [
        (b"", 1, MessageBlock(0, b""), "89485c65bf4f96f1"),
        (b"secret", 3, MessageBlock(1, bytes(23)), "10bdbee51dd3cf02"),
        (b"", 1, MessageBlock(2, bytes(range(24))), "826cd4181247ffea"),
    ],
)
def test_the_numbers_are_frozen(secret, dimensions, block, digest):
    variates = SpinalCode(secret, dimensions).variates(block)
    assert hashlib.sha256(variates.tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("size", [0, 8, 1024])
def test_numbers_look_uniform_even_for_zeros_without_a_key(size):
    variates = SpinalCode(b"", 1).variates(MessageBlock(0, bytes(size)))[:, 0].astype(int)
    assert stats.chisquare(np.bincount(variates)).pvalue > 1e-3
    for lag in (1, 4, 8):
        pairs = (variates[:-lag] >> 4) * 16 + (variates[lag:] >> 4)
        assert stats.chisquare(np.bincount(pairs)).pvalue > 1e-3


def test_what_two_blocks_under_one_key_share():
    def shared(other):
        return np.mean(other == NUMBERS)

    assert shared(SpinalCode(b"other", 1).variates(BLOCK)) < 0.01
    assert shared(CODE.variates(MessageBlock(1, b"8 bytes!?"))) == pytest.approx(3 / 16, abs=0.01)
    # Only the pilots, and by chance a spine value or two, however alike the blocks are.
    alike = [MessageBlock(1, b"8 bytes" + bytes([last])) for last in range(8)]
    assert np.mean([shared(CODE.variates(each)) for each in alike]) == pytest.approx(
        1 / 4, abs=0.02
    )


@pytest.mark.parametrize("size", [0, 1])
def test_the_cipher_is_a_permutation(size):
    blocks = [
        MessageBlock(kind, bytes([byte])[:size]) for kind in range(4) for byte in range(256**size)
    ]
    chains = [to_chunks(block, b"secret") for block in blocks]
    assert sorted(map(tuple, chains)) == list(product(range(4), repeat=1 + 4 * size))
    assert [from_chunks(chain, b"secret") for chain in chains] == blocks


def test_alignment_follows_lost_frames_repeats_and_a_cut_across_the_end_of_the_cycle():
    positions = np.r_[-200:-50, -49:100, 99:250, 252:400, 9000:9400] % PERIOD
    alignment = align(CODE, seen(NUMBERS[positions]))
    right = alignment.positions == positions[alignment.frames]
    assert alignment.spacing == 4
    assert alignment.weights[right].sum() > 0.85 * len(positions)


@pytest.mark.parametrize(
    ("size", "dimensions"),
    [(0, 1), (23, 1), (24, 3), (100, 1), pytest.param(300, 1, marks=pytest.mark.slow)],
)
def test_the_bits_said_to_be_needed_are_enough(size, dimensions):
    code, block = SpinalCode(b"", dimensions), MessageBlock(2, np.random.default_rng(0).bytes(size))
    steps = round(bits_needed(size) / (0.86 * dimensions))  # The channel's capacity.
    read, decoder = decoded(code.variates(block)[777 : 777 + steps], code=code)
    assert read == block
    assert decoder.evidence() == pytest.approx((steps, bits_needed(size)), rel=0.15)


def test_a_shortfall_says_how_much_more_it_takes_and_a_loop_adds_nothing():
    block = MessageBlock(0, bytes(100))
    variates = CODE.variates(block)
    read, decoder = decoded(variates[:700], variates[:700])
    size, sure, steps, more = decoder.shortfall()
    assert (read, size, sure) == (None, 100, True)
    assert steps == pytest.approx(700, abs=5)
    assert decoded(variates[:700], variates[30_000 : 30_000 + more])[0] == block
    assert decoded(variates[:700], variates[30_000 : 30_000 + more // 5])[0] is None


def test_another_secret_finds_nothing():
    read, decoder = decoded(NUMBERS[:600], code=SpinalCode(b"other", 1))
    assert (read, decoder.shortfall()) == (None, None)


def test_long_plain_play_is_not_searched_again_and_again(monkeypatch):
    """Each segment matches the pilots a little, as plain play does by chance."""
    searched = []
    monkeypatch.setattr(_decoder, "_FOUND_BITS", np.inf)
    monkeypatch.setattr(_decoder.CycleSearch, "verified", lambda *_: searched.append(start))
    decoder = SpinalDecoder(CODE)
    for start in range(0, 3000, 500):
        decoder.add([seen(NUMBERS[start : start + 500])])
        decoder.read(last=start == 2500)
    assert 0 < max(searched) < 2000


def test_a_frozen_picture_is_no_broadcast():
    decoder = SpinalDecoder(CODE)
    decoder.add(
        [SoftDecisions(seen(NUMBERS[[0] * 100], flips=0)[0], np.eye(FRAME_SKIPS)[[0] * 100])]
    )
    assert decoder.shortfall() is None


def test_wrong_blocks_pass_no_more_often_than_the_bound_says():
    """With 2 bits of safety, on noise. Not counting the 64 candidates would be 6 bits less."""
    rng, positions = np.random.default_rng(0), np.flatnonzero(np.arange(40) % 4)
    densities = 2 * rng.dirichlet([8, 8], (100, len(positions), 1))
    searches = [CycleSearch(CODE, 1, positions, each) for each in densities]
    assert sum(search.verified(64, 2) is not None for search in searches) <= 100 / 4
    assert sum(search.verified(64, 2 - 6) is not None for search in searches) > 100 / 4


@pytest.mark.parametrize("share", [1, 1 / 3])
def test_all_searches_together_stay_within_the_risk(monkeypatch, share):
    risks = []
    monkeypatch.setattr(
        _decoder.CycleSearch, "verified", lambda _, width, bits: risks.append(2**-bits)
    )
    decoder = SpinalDecoder(CODE, share)
    for start in range(0, 1200, 300):
        decoder.add(
            [SoftDecisions(seen(NUMBERS[start : start + 300])[0], np.eye(FRAME_SKIPS)[[1] * 300])]
        )
        decoder.read(last=False)
    assert len(risks) >= 12
    assert 2**-33 < sum(risks) / share <= 2**-32


def test_a_reading_that_fits_only_in_part_gives_way_to_a_later_one():
    """A slightly wrong clock keeps step for a while, which shows the pilots but not the message."""
    right = seen(NUMBERS[:1000])
    partly = seen(
        np.vstack([NUMBERS[:450], np.random.default_rng(0).permutation(NUMBERS[450:1000])])
    )
    assert align(CODE, partly).evidence > _decoder._FOUND_BITS
    decoder = SpinalDecoder(CODE)
    decoder.add([partly, right])
    assert decoder.read(last=True) == BLOCK
    assert decoder.evidence()[0] > 950
