"""No message costs much more than the best general compressor would make it."""

import bz2
import inspect
import json
import lzma
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcg
from mcg.codes import MAX_MESSAGE_BYTES, Payload, message_bits
from mcg.codes._byte_codes import RawCode
from mcg.codes._compression import BZIP2, DEFLATE, STORED, XZ, compress, decompress

RNG = np.random.default_rng(0)
TABLE = RNG.integers(0, 99, (800, 3)).tolist()
MESSAGES = {
    "json": json.dumps([{"sensor": a, "reading": b} for a, b, _ in TABLE[:70]]).encode(),
    "csv": "\n".join(",".join(map(str, row)) for row in TABLE).encode(),
    "python": inspect.getsource(json.decoder).encode()[:2000],
    "noise": RNG.bytes(500),
    "far repeats": (RNG.integers(0, 256, 33_000, np.uint8).tobytes()) * 2,
    "zeros": bytes(MAX_MESSAGE_BYTES // 16),
    "empty": b"",
}


def best_bits(data):
    deflated = zlib.compress(data, 9, -15)
    return 8 * min(map(len, (deflated, bz2.compress(data), lzma.compress(data))))


@pytest.mark.parametrize("kind", MESSAGES)
def test_each_kind_costs_about_what_its_best_compressor_needs(kind):
    assert message_bits(MESSAGES[kind]) <= 1.05 * best_bits(MESSAGES[kind]) + 100


@given(st.lists(st.tuples(st.binary(max_size=12), st.integers(1, 20)), max_size=6))
def test_so_does_any_message_and_it_is_read_back(runs):
    data = b"".join(piece * count for piece, count in runs)
    assert message_bits(data) <= 1.05 * best_bits(data) + 100
    code = RawCode(3, block_bits=5, compresses=True)
    assert code.decode(code.encode(Payload(data, False))) == (Payload(data, False), True)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("noise", STORED), ("python", DEFLATE), ("csv", BZIP2), ("far repeats", XZ)],
)
def test_each_method_is_used_and_undone(kind, method):
    chosen, packed = compress(MESSAGES[kind])
    assert (chosen, decompress(chosen, packed)) == (method, MESSAGES[kind])
    assert method == STORED or decompress(method, b"\xff" * 20) == b""


def test_nothing_expands_beyond_the_limit_on_a_message():
    assert len(decompress(BZIP2, bz2.compress(bytes(3 * MAX_MESSAGE_BYTES)))) == MAX_MESSAGE_BYTES


@pytest.mark.parametrize("coupler", ["arimec", "fimec", "interval"])
def test_a_game_carries_the_compressed_form(coupler):
    text = MESSAGES["json"].decode()
    trajectory = mcg.load("CodeCart", coupler=coupler).send(text, seed=0)
    assert mcg.receive(trajectory).message == text
    assert len(trajectory) < 2 * len(text)  # Plain bytes would take over 9 steps each.


def test_uniform_bytes_keep_their_price():
    assert message_bits(bytes(100), "bytes") == pytest.approx(8 * 108)
