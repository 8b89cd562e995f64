"""Footage, blocks and a watcher that every release must read. They are never rewritten."""

import json

import pytest
from stored import GOLDEN, KEY_FILE

import mcg
from mcg._utils.files import data_folder
from mcg.codes.spinal import MessageBlock
from mcg.watching import Watcher, bundled_watchers, detect, watch
from mcg.watching._packet import unpack

FOOTAGE = GOLDEN / "footage"
BYTES, TEXT = b"\x00golden\xff", "Meet me at noon, Zoë: 7 o'clock."


@pytest.mark.parametrize(
    ("name", "message", "options"),
    [
        ("CodeCart.csv", BYTES, {}),
        ("CodeCart.keyed.csv", f"{TEXT} Bring the map, and tell nobody.", {"key": KEY_FILE}),
        ("CodeCart.nonce.csv", TEXT, {"key": KEY_FILE}),
        ("CodeCart.mp4", "noon", {}),
        ("CodeCart.mp4", "noon", {"watcher": "CodeCart-video-pixels"}),
        ("CodeGrid.csv", BYTES, {"watcher": GOLDEN / "watchers" / "features"}),
        ("CodePong.csv", BYTES, {}),
        ("CodePong.mp4", BYTES, {}),
    ],
)
def test_footage(name, message, options):
    assert watch(name.split(".")[0], FOOTAGE / name, **options).message == message


@pytest.mark.parametrize("name", ["walk.csv", "walk.nonce.csv"])
def test_a_signed_walk(name):
    watcher, walk = GOLDEN / "watchers" / "motion", FOOTAGE / name
    assert watch(watcher, walk, key=KEY_FILE).message == BYTES
    assert detect(watcher, walk, BYTES, key=KEY_FILE)


@pytest.mark.parametrize(
    ("coded", "message"),
    [
        ("39eff3f2b6ae11508b398ec2ebb97dd2b5", TEXT),
        ("57291cafad8e5924d827667c8fdce0aa4ac2a2db76a8efca3a5c82573c2cd4109cda", TEXT.encode() * 2),
        ("5f1b485776cdf72a152247bb1bc7c3b31bd153028c1519e88409", bytes(5000)),
    ],
    ids=["text", "bytes as tokens", "compressed"],
)
def test_coded_packet(coded, message):
    assert unpack(MessageBlock(2, bytes.fromhex(coded))) == message


def test_no_bundled_watcher_is_removed_or_given_another_agent():
    watchers = {name: Watcher.load(data_folder("watching") / name) for name in bundled_watchers()}
    agents = {name: watcher.backend.agent["fingerprint"] for name, watcher in watchers.items()}
    for agent in ("CodeCart", "CodePong-2"):
        fingerprint = mcg.load_agent(agent).fingerprint
        for view in ("states", "video", "video-pixels"):
            assert agents[f"{agent}-{view}"] == fingerprint


def test_the_pixel_watchers_are_frozen():
    for name, digest in (("CodeCart", "2166c3df105f1ad6"), ("CodePong-2", "241627f7636cc743")):
        folder = data_folder("watching") / f"{name}-video-pixels"
        assert json.loads((folder / "watcher.json").read_text())["hash"] == digest
