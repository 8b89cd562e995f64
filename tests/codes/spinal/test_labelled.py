import itertools

import numpy as np
import pytest

from mcg.codes.spinal import (
    VARIATE_BINS,
    LabelledCode,
    LabelledEncoder,
    MessageBlock,
    Observations,
    _labelled_decoder,
    first_block,
    labelled_searches,
    safety_factor,
)
from mcg.codes.spinal._labelled_code import NONCE_BITS, PILOT
from mcg.codes.spinal._labelled_decoder import _NullDistribution

CODE = LabelledCode(b"secret")
# A label that carries the block has its variate in the top eighth, except one time in eight.
SCORES = np.log2(np.repeat([[1 / 7] * 7 + [7]], VARIATE_BINS // 8, axis=1))


@pytest.fixture(autouse=True)
def seeded_nonces(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)


@pytest.fixture
def few_nonces(monkeypatch):
    """Where the search for the nonce is not under test, it is cut to 2**16."""
    rng = np.random.default_rng(0)
    monkeypatch.setattr("secrets.token_bytes", lambda size: b"\0" + rng.bytes(size - 1))
    monkeypatch.setattr(_labelled_decoder, "NONCE_BITS", 16)


def read_labelled(code, observations):
    return first_block([labelled_searches(code, observations)])


def noise(count, seed=0):
    return np.random.default_rng(seed).integers(2**56, size=count, dtype=np.uint64)


def carrying(encoder, count, seed=1):
    labels = noise(12 * count, seed)
    return labels[encoder.variates(labels) >> np.uint64(61) == 7][:count]


def seen(*parts):
    labels = np.concatenate(parts)
    return Observations(labels, np.zeros(len(labels), np.int64), SCORES)


@pytest.mark.parametrize("size", [0, 1, 9, 64])
def test_a_block_is_read_without_its_size(size, few_nonces):
    block = MessageBlock(size % 4, bytes(range(size)))
    encoder = LabelledEncoder(CODE, block)
    assert read_labelled(CODE, seen(carrying(encoder, 60 + 12 * size))) == block


@pytest.mark.parametrize("nonce", [0, 0x7F_FF_F3, 2**NONCE_BITS - 1])
def test_any_nonce_is_found(nonce, monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", nonce.to_bytes)
    block = MessageBlock(0, b"four")
    assert read_labelled(CODE, seen(carrying(LabelledEncoder(CODE, block), 70))) == block


@pytest.mark.parametrize("bit", [0, 4, NONCE_BITS - 1])
def test_one_bit_of_the_nonce_changes_the_variates_of_every_level(bit, monkeypatch):
    labels, variates = noise(20_000), []
    for nonce in 0, 2**bit:
        monkeypatch.setattr("secrets.token_bytes", nonce.to_bytes)
        variates.append(LabelledEncoder(CODE, MessageBlock(0, b"a")).variates(labels) / 2**64)
    levels = CODE.levels(labels, 1)
    assert set(levels) == set(range(PILOT, 6))
    for level in set(levels):
        own = np.array(variates)[:, levels == level]
        assert abs(np.corrcoef(own)[0, 1]) < 4 / own.shape[1] ** 0.5


def test_a_block_is_found_across_the_edge_of_a_segment(monkeypatch, few_nonces):
    monkeypatch.setattr(_labelled_decoder, "_SEGMENT_LABELS", 512)
    monkeypatch.setattr(_labelled_decoder, "_SEARCHES", [(True, 1024, 1)])
    block = MessageBlock(0, b"four")
    encoder = LabelledEncoder(CODE, block)
    assert read_labelled(CODE, seen(noise(950), carrying(encoder, 130), noise(300, 2))) == block


def test_a_label_cannot_count_twice():
    with pytest.raises(ValueError, match="twice"):
        read_labelled(CODE, seen(noise(5), noise(1)))


@pytest.mark.parametrize(("levels", "needed"), [([PILOT], 16), (range(17), 34 + 6), ([17], 32)])
def test_the_safety_factor_is_that_of_the_weakest_part(levels, needed):
    encoder = LabelledEncoder(CODE, MessageBlock(0, b"four"))
    labels = carrying(encoder, 300)
    is_weak = np.isin(CODE.levels(labels, 4), levels)
    weak = seen(labels[~is_weak], labels[is_weak][:8])
    assert safety_factor(encoder, weak) == pytest.approx(8 * np.log2(7) / needed)


def test_the_chance_of_a_sum_is_that_of_brute_force():
    scores = np.array([[-1.5, -0.25, 0.5, 2.0], [-2.0, -2.0, 1.0, 3.25]])
    rows = np.array([0, 1, 1, 0, 1])
    bins = np.array(list(itertools.product(range(4), repeat=len(rows))))
    sums = scores[rows, bins].sum(axis=1)
    true_bits = -np.log2((sums >= sums[:, None]).mean(axis=1))
    null = _NullDistribution(scores)
    assert list(null.rare_sums(rows, bins, true_bits - 1e-6)) == list(range(len(bins)))
    assert list(null.rare_sums(rows, bins, true_bits + 1e-6)) == []


@pytest.mark.slow
@pytest.mark.parametrize("holds_a_block", [False, True])
def test_wrong_blocks_pass_no_more_often_than_the_bound_says(
    monkeypatch, holds_a_block, few_nonces
):
    """With 2 bits of safety, over all nonces, sizes and windows. With 6 bits less, many pass.

    The true block lacks its last chunks and its check, so that its neighbours are finalists.
    """
    monkeypatch.setattr(_labelled_decoder, "_SEARCHES", [(False, 64, 1 / 2), (True, 64, 1 / 2)])
    monkeypatch.setattr(_labelled_decoder, "MAX_LABELLED_BYTES", 3)
    block = MessageBlock(0, b"ab")

    def wrong(bits, seed):
        monkeypatch.setattr(_labelled_decoder, "SAFETY_BITS", bits)
        encoder = LabelledEncoder(CODE, block)
        own = carrying(encoder, 60 * holds_a_block, seed + 1000)
        others = noise(90, seed)
        others = others[(CODE.levels(others, 2) >= 6) | (not holds_a_block)]
        return read_labelled(CODE, seen(own[CODE.levels(own, 2) < 6], others)) not in (None, block)

    assert sum(wrong(2, seed) for seed in range(60)) <= 60 / 4
    assert sum(wrong(2 - 6, seed) for seed in range(60)) > 60 / 4


@pytest.mark.parametrize("count", [100, 7000])
def test_all_searches_together_stay_within_the_risk(monkeypatch, count, few_nonces):
    risks = []
    monkeypatch.setattr(
        _labelled_decoder, "verified_block", lambda _, width, bits: risks.append(2**-bits)
    )
    read_labelled(CODE, seen(noise(count)))
    assert sum(risks) * 2**32 == pytest.approx(1)
