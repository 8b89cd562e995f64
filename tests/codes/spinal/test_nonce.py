import hashlib

import numpy as np
import pytest

from mcg.codes.spinal import (
    PERIOD,
    BlockTest,
    Detector,
    MessageBlock,
    Nonce,
    NonceSearch,
    SoftDecisions,
    SpinalCode,
    SpinalDecoder,
    _nonce,
    bits_needed,
    cycle_of,
    draw_nonce,
)

SECRET, BLOCK, NONCE = b"secret", MessageBlock(1, b"8 bytes!"), Nonce(77, b"\x1b\xe4")
CYCLE = cycle_of(SECRET, 1, BLOCK, NONCE)
SKIPS = [0.005, 0.98, 0.012, 0.002, 0.001]


def seen(variates, doubt=0.02):
    """An exact reading of each variate's first bit, by a watcher that doubts it."""
    densities = np.where(np.eye(2)[variates >> 7], 2 - 2 * doubt, 2 * doubt)
    return SoftDecisions(densities, np.tile(SKIPS, (len(variates), 1)))


def decoder_of(*segments):
    decoder = SpinalDecoder(SpinalCode(SECRET, 1), nonces=NonceSearch(SECRET, 1))
    for decisions in segments:
        decoder.add([decisions])
    return decoder


@pytest.mark.parametrize(
    ("dimensions", "block", "digest"),
    [
        (1, MessageBlock(0, b""), "923640a52698462b"),
        (3, MessageBlock(2, bytes(range(24))), "8eea88c2c8056e3c"),
    ],
)
def test_the_numbers_are_frozen(dimensions, block, digest):
    variates = cycle_of(SECRET, dimensions, block, Nonce(777, b"\x1b\xe4"))
    assert hashlib.sha256(variates.tobytes()).hexdigest()[:16] == digest


def test_what_two_cycles_of_one_block_share():
    def shared(nonce):
        return (cycle_of(SECRET, 1, BLOCK, nonce) == CYCLE)[:, 0]

    for nonce in (None, NONCE._replace(searched=78)):
        assert shared(nonce).mean() == pytest.approx(1 / 256, abs=0.001)
    same = shared(NONCE._replace(carried=b"\x9b\xe4"))
    assert same[::4].all()
    assert same[np.arange(PERIOD) % 4 > 0].mean() == pytest.approx(1 / 256, abs=0.001)


def test_a_process_uses_every_searched_part_before_it_repeats_one(monkeypatch):
    monkeypatch.setattr(_nonce, "_undrawn", [])
    first, second = ([draw_nonce() for _ in range(1024)] for _ in range(2))
    orders = [[nonce.searched for nonce in each] for each in (first, second)]
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(1024))
    assert orders[0] != orders[1]
    assert len({nonce.carried for nonce in first}) > 950  # About 8 repeat.


def test_the_local_alignment_is_its_recurrence():
    rng = np.random.default_rng(0)
    densities, skips = 16 * rng.dirichlet(np.ones(16), (100, 2)), rng.dirichlet([1] * 5, 100)
    profile = _nonce._Profile.of(SoftDecisions(densities, skips))
    pilots = rng.integers(256, size=(40, 16, 2), dtype=np.uint8)
    paths = {}
    for group, frame in np.ndindex(40, profile.gaps.shape[1]):
        gain = sum(
            int(profile.scores[row, pilots[group, step, dimension] // 16, frame + step])
            for row, dimension in enumerate(profile.dimensions)
            for step in (4, 8, 12)
        )
        before = max(
            paths.get((group - 1, frame - back), 0) + int(gap)
            for back, gap in zip((17, 16, 15, 14), profile.gaps[:, frame], strict=True)
        )
        paths[group, frame] = max(before + gain, 0)
    assert _nonce._best_path(pilots, *profile) == max(paths.values()) > 0


@pytest.mark.parametrize("size", [0, 8, 40])
def test_the_bits_said_to_be_needed_are_enough(size):
    block, steps = MessageBlock(2, bytes(size)), round(bits_needed(size, has_nonce=True) / 0.86)
    variates = cycle_of(SECRET, 1, block, NONCE)[777 : 777 + steps]
    flips = 128 * (np.random.default_rng(0).random(variates.shape) < 0.02)
    assert decoder_of(seen(variates ^ flips)).read(last=True) == block


def test_lost_and_repeated_frames_across_the_end_of_the_cycle():
    """No unbroken run would do, and the watcher does not see where the breaks are."""
    positions = np.r_[-280:-160, -159:-30, -31:90, 92:200, 201:320]
    assert decoder_of(seen(CYCLE[positions])).read(last=True) == BLOCK


@pytest.mark.parametrize("rate", [1.0, 1.025])
def test_a_clock_that_is_off(rate):
    places = 777.4 + np.arange(2000) / 4 * rate
    sure = np.where(np.abs(places - places.round()) < 0.3, 0.96, 0)[:, None, None]
    signs = 2 * np.eye(2)[CYCLE[places.round().astype(int)] >> 7] - 1
    assert decoder_of(SoftDecisions(1 + sure * signs, None, 4)).read(last=True) == BLOCK


def test_segments_add_up_within_one_nonce_and_not_across_two():
    block = MessageBlock(0, bytes(60))
    one, other = (cycle_of(SECRET, 1, block, Nonce(each, b"ab")) for each in (5, 9))
    decoder = decoder_of(seen(one[:450]), seen(other[450:900]))
    assert decoder.read(last=True) is None
    assert decoder.shortfall()[:2] == (60, True)
    for start in range(2000, 2600, 150):  # Each of these is too short for a search.
        decoder.add([seen(one[start : start + 150])])
    assert decoder.read(last=True) == block


def test_plain_play_has_no_nonce():
    plain = np.random.default_rng(0).integers(256, size=(300, 1), dtype=np.uint8)
    decoder = decoder_of(seen(plain))
    assert (decoder.read(last=True), decoder.shortfall()) == (None, None)


def test_detection_pays_for_the_blocks_the_formats_and_the_whole_nonce():
    blocks = [BLOCK, MessageBlock(0, b"other")]
    test, sent = BlockTest(SECRET, 1, blocks), BLOCK._replace(data=NONCE.carried + BLOCK.data)
    new, old = seen(CYCLE[:250]), seen(cycle_of(SECRET, 1, BLOCK, None)[:250])
    known = Detector(SpinalCode(SECRET, 1, NONCE.searched), sent).bits(new)
    assert max(test.bits(new)) == pytest.approx(known - 1 - 1 - 26)
    assert known > 100
    assert next(test.bits(old)) == pytest.approx(
        Detector(SpinalCode(SECRET, 1), BLOCK).bits(old) - 2
    )


def test_a_shared_nonce_is_no_evidence():
    """The watcher is sure of the pilots and the nonce's spine values, and sees nothing else."""
    other = cycle_of(SECRET, 1, MessageBlock(1, b"another!"), NONCE)
    reading, positions = seen(other[:1500]), np.arange(1500)
    spines = SpinalCode(SECRET, 1, NONCE.searched).schedule(10, positions)[0][:, 0]
    reading.densities[(positions % 4 > 0) & (spines >= 8)] = 1
    bits = max(BlockTest(SECRET, 1, [BLOCK]).bits(reading))
    assert -np.inf < bits < -26
