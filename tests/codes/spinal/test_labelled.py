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
    _window_search,
    read_labelled,
    safety_factor,
)
from mcg.codes.spinal._labelled_code import levels_of
from mcg.codes.spinal._significance import NullDistribution

CODE = LabelledCode(b"secret")
# A label that carries the block has its variate in the top eighth, except one time in eight.
SCORES = np.log2(np.repeat([[1 / 7] * 7 + [7]], VARIATE_BINS // 8, axis=1))


def noise(count, seed=0):
    return np.random.default_rng(seed).integers(2**56, size=count, dtype=np.uint64)


def carrying(block, count, seed=1):
    labels = noise(12 * count, seed)
    return labels[LabelledEncoder(CODE, block).variates(labels) >> np.uint64(61) == 7][:count]


def seen(*parts):
    labels = np.concatenate(parts)
    return Observations(labels, np.zeros(len(labels), np.int64), SCORES)


@pytest.mark.parametrize("size", [0, 1, 9, 64])
def test_a_block_is_read_without_its_size(size):
    block = MessageBlock(size % 4, bytes(range(size)))
    assert read_labelled(CODE, seen(carrying(block, 60 + 12 * size))) == block


def test_a_block_is_found_across_the_edge_of_a_segment(monkeypatch):
    monkeypatch.setattr(_labelled_decoder, "_SEGMENT_LABELS", 512)
    monkeypatch.setattr(_labelled_decoder, "_SEARCHES", [(True, 1024, 1)])
    block = MessageBlock(0, b"four")
    assert read_labelled(CODE, seen(noise(950), carrying(block, 130), noise(300, 2))) == block


def test_a_label_cannot_count_twice():
    with pytest.raises(ValueError, match="twice"):
        read_labelled(CODE, seen(noise(5), noise(1)))


def test_the_safety_factor_is_that_of_the_weaker_part():
    block = MessageBlock(0, b"four")
    labels, encoder = carrying(block, 300), LabelledEncoder(CODE, block)
    is_check = levels_of(labels, 4) == 17
    weak_check = seen(labels[~is_check], labels[is_check][:8])
    assert safety_factor(encoder, weak_check) == pytest.approx(8 * np.log2(7) / 32)
    weak_chunks = seen(labels[~is_check][:8], labels[is_check])
    assert safety_factor(encoder, weak_chunks) == pytest.approx(8 * np.log2(7) / (34 + 6))


def test_the_chance_of_a_sum_is_that_of_brute_force():
    scores = np.array([[-1.5, -0.25, 0.5, 2.0], [-2.0, -2.0, 1.0, 3.25]])
    rows = np.array([0, 1, 1, 0, 1])
    bins = np.array(list(itertools.product(range(4), repeat=len(rows))))
    sums = scores[rows, bins].sum(axis=1)
    true_bits = -np.log2((sums >= sums[:, None]).mean(axis=1))
    null = NullDistribution(scores)
    assert list(null.rare_sums(rows, bins, true_bits - 1e-6)) == list(range(len(bins)))
    assert list(null.rare_sums(rows, bins, true_bits + 1e-6)) == []


@pytest.mark.slow
@pytest.mark.parametrize("holds_a_block", [False, True])
def test_wrong_blocks_pass_no_more_often_than_the_bound_says(monkeypatch, holds_a_block):
    """With 2 bits of safety, over all sizes and windows. With 6 bits less, many must pass.

    The true block lacks its last chunks and its check, so that its neighbours are finalists.
    """
    monkeypatch.setattr(_labelled_decoder, "_SEARCHES", [(False, 64, 1 / 2), (True, 64, 1 / 2)])
    monkeypatch.setattr(_window_search, "MAX_LABELLED_BYTES", 3)
    block = MessageBlock(0, b"ab")

    def wrong(bits, seed):
        monkeypatch.setattr(_labelled_decoder, "SAFETY_BITS", bits)
        own = carrying(block, 60 * holds_a_block, seed + 1000)
        others = noise(90, seed)
        others = others[(levels_of(others, 2) >= 6) | (not holds_a_block)]
        return read_labelled(CODE, seen(own[levels_of(own, 2) < 6], others)) not in (None, block)

    assert sum(wrong(2, seed) for seed in range(60)) <= 60 / 4
    assert sum(wrong(2 - 6, seed) for seed in range(60)) > 60 / 4


@pytest.mark.parametrize("count", [100, 7000])
def test_all_searches_together_stay_within_the_risk(monkeypatch, count):
    risks = []
    monkeypatch.setattr(
        _labelled_decoder, "verified_block", lambda _, width, bits: risks.append(2**-bits)
    )
    read_labelled(CODE, seen(noise(count)))
    assert sum(risks) * 2**32 == pytest.approx(1)
