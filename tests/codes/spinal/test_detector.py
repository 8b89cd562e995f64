import numpy as np
import pytest

from mcg.codes.spinal import FRAME_SKIPS, PERIOD, Detector, MessageBlock, SoftDecisions, SpinalCode
from mcg.codes.spinal._alignment import ABSENT, KnownVariates, PositionModel

CODE = SpinalCode(b"secret", 1)
BLOCK = MessageBlock(0, b"8 bytes!")
NUMBERS = CODE.variates(BLOCK)
DETECTOR = Detector(CODE, BLOCK)
SKIPS = [0.005, 0.98, 0.012, 0.002, 0.001]


def seen(variates, doubt=0.02, skips=SKIPS):
    """An exact reading of each variate's first bit, by a watcher that doubts it."""
    densities = np.where(np.eye(2)[variates >> 7], 2 - 2 * doubt, 2 * doubt)
    return SoftDecisions(densities, skips and np.tile(skips, (len(variates), 1)))


def test_the_evidence_is_what_a_hand_count_gives():
    """Of 200 steps, 50 are pilots, which pay for the start. The prefix of none costs 2 bits."""
    bit = np.log2(0.99 * 1.96 + 0.01)
    each_spine = np.bincount(CODE.schedule(8, np.arange(200)[np.arange(200) % 4 > 0])[0].ravel())
    left = [bit * each_spine[shared:].sum() + shared * np.log2(3) - 2 for shared in range(33)]
    assert DETECTOR.bits(seen(NUMBERS[:200], skips=None)) == pytest.approx(min(left), abs=0.01)


def test_far_less_is_needed_than_to_read():
    assert DETECTOR.bits(seen(NUMBERS[np.arange(-30, 30)])) > 20


def test_lost_frames_repeats_and_plain_play_around_the_broadcast():
    plain = np.random.default_rng(0).integers(256, size=(100, 1), dtype=np.uint8)
    shown = NUMBERS[np.r_[500:560, 561:620, 619:680]]
    assert DETECTOR.bits(seen(np.vstack([plain, shown, plain]))) > 60


def test_a_loop_adds_nothing():
    once = DETECTOR.bits(seen(NUMBERS[:80]))
    assert 0 < DETECTOR.bits(seen(np.tile(NUMBERS[:80], (5, 1)))) <= once + 1


def test_shared_pilots_are_no_evidence():
    """A timid watcher is hardly put off by wrong variates, and the pilots alone give 85 bits."""
    other = CODE.variates(MessageBlock(0, b"another!"))[:3000]
    assert DETECTOR.bits(seen(other, doubt=0.45, skips=None)) < 0


def test_a_shared_first_chunk_is_no_evidence():
    """The watcher is sure of the first spine value's variates, and sees nothing of the others."""
    first = CODE.spine.chunks(BLOCK)[0]
    others = (MessageBlock(0, bytes([byte] * 8)) for byte in range(256))
    other = next(each for each in others if CODE.spine.chunks(each)[0] == first)
    reading, positions = seen(CODE.variates(other)[:4000], skips=None), np.arange(4000)
    reading.densities[(positions % 4 > 0) & (CODE.schedule(8, positions)[0][:, 0] > 0)] = 1
    assert DETECTOR.bits(reading) < 0


def test_the_terms_of_all_paths_sum_to_the_sweep():
    """Two frames, by brute force. Paths that meet no known variate are counted by their kind."""
    rng = np.random.default_rng(0)
    ratios = (4 * rng.dirichlet(np.ones(4), (2, 8))).astype(np.float32)
    known = KnownVariates(np.array([10, 11]), (64 * ratios.argmax(axis=2)).astype(np.uint8))
    model = PositionModel(ratios, rng.dirichlet(np.ones(FRAME_SKIPS), 2), 1.0)
    states = [ABSENT, *range(6, 16)]
    blind = KnownVariates(known.positions[:0], known.variates[:0])
    gain = 0.0
    for path in [
        *((a, b) for a in states for b in states),
        *((10, 999), (11, 999), (999, 10), (999, 11)),
    ]:
        count = PERIOD - 10 if 999 in path else 1
        terms = [2 ** model.path_bits(each, np.array(path)) for each in (known, blind)]
        gain += count * (terms[0] - terms[1])
    assert gain > 0.003
    assert 2 ** model.sweep(known)[0] - 1 == pytest.approx(gain, rel=0.01)
