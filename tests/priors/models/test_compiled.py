import hashlib
import random
import threading

import numpy as np
import pytest

from mcg.priors.models import _compiled, _linear, _threads, in_lockstep, load_checkpoint


@pytest.fixture
def network():
    return load_checkpoint("english").network.fork()


@pytest.mark.parametrize("cores", [1, 3])
def test_a_linear_layer_adds_in_the_stated_order(cores, monkeypatch):
    """15 positions take every size of tile, and the shape leaves rows and columns over."""
    monkeypatch.setenv("OMP_NUM_THREADS", str(cores))
    monkeypatch.setattr(_threads, "_thread_pool", _threads._thread_pool.__wrapped__)
    monkeypatch.setattr(_linear, "_MIN_WEIGHTS_PER_CORE", 1)
    draw = np.random.default_rng(0).standard_normal
    inputs, weight, bias = draw((15, 23)), draw((23, 70), np.float32), draw(70, np.float32)
    terms = inputs.T[:, :, None] * weight[:, None, :]
    expected = bias.astype(np.float64)
    for a, b, c, d in terms[:20].reshape(5, 4, 15, 70):
        expected = expected + ((a + b) + (c + d))
    assert (_linear.Linear.of(weight, bias)(inputs) == sum(terms[20:], expected)).all()


def test_a_walk_through_the_tree_gives_the_released_bits(network, monkeypatch):
    monkeypatch.setattr(_compiled, "_SPARE_SLOTS", 9)
    rng, text, digest = random.Random(0), (0,), hashlib.sha256()
    for _ in range(200):
        text = text[: rng.randint(1, len(text))] if rng.random() < 0.15 else text
        text += tuple(rng.randrange(2) for _ in range(rng.randint(1, 2)))
        digest.update(network.logits(text, rng.randint(1, 2)).astype("<f8").tobytes())
    assert digest.hexdigest()[:16] == "95746454e137bfaf"


def test_a_prefix_is_computed_once_unless_its_pass_was_interrupted(network, monkeypatch):
    computed, embed = [], type(network)._embed

    def count(self, tokens, positions):
        computed.append(len(tokens))
        if len(computed) == 4:
            raise KeyboardInterrupt
        return embed(self, tokens, positions)

    expected = network.fork().logits((0, 1, 2, 3, 4, 5, 6, 7))
    monkeypatch.setattr(type(network), "_embed", count)
    for text in [(0, 1, 2, 3), (0, 9), (0, 1, 2, 3, 4)]:
        network.logits(text)
    with pytest.raises(KeyboardInterrupt):
        network.logits((0, 1, 2, 3, 4, 5, 6))
    assert (network.logits((0, 1, 2, 3, 4, 5, 6, 7)) == expected).all()
    assert computed == [4, 1, 1, 2, 8]


def test_branches_near_its_start_do_not_evict_a_long_text(network, monkeypatch):
    monkeypatch.setattr(_compiled, "_SPARE_SLOTS", 4)
    text, computed, embed = tuple(range(60)), [], type(network)._embed
    expected = network.fork().logits(text)
    network.logits(text[:10])
    network.logits(text)
    monkeypatch.setattr(
        type(network), "_embed", lambda *given: computed.append(len(given[1])) or embed(*given)
    )
    for token in range(100, 160):
        network.logits((0, 1, token))
    assert (network.logits(text) == expected).all()
    assert computed == [1] * 61


def test_loops_in_lockstep_share_passes_and_get_their_own_logits(network, monkeypatch):
    def loop(first):
        for length in range(2, first):
            yield (first, length), network.logits(tuple(range(first, first + length)), 2).tobytes()

    expected = {key: logits for first in (3, 5, 6) for key, logits in loop(first)}
    original = network._original  # Every fork's passes are made there.
    sizes, run = [], original._run
    monkeypatch.setattr(original, "_run", lambda texts: sizes.append(len(texts)) or run(texts))
    assert dict(in_lockstep(map(loop, (3, 5, 6)))) == expected
    assert sizes == [3, 2, 2, 1]


def test_an_error_in_one_loop_ends_them_all(network):
    ended, threads = [], threading.active_count()

    def loop(divisor):
        try:
            while True:
                network.logits((0,))
                yield 1 / divisor
        finally:
            ended.append(divisor)

    with pytest.raises(ZeroDivisionError):
        list(in_lockstep(map(loop, (1, 0, 2))))
    assert (sorted(ended), threading.active_count()) == ([0, 1, 2], threads)
