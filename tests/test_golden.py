"""Files of format 1, which every release must read. They are never rewritten."""

from pathlib import Path

import pytest

import mcg
from mcg.stego import reveal

GOLDEN = Path(__file__).parent / "golden"
MESSAGE = "Meet me at noon, Zoë: 7 o'clock."


def names(pattern):
    return sorted(path.name for path in GOLDEN.glob(pattern))


@pytest.mark.parametrize("name", names("*.npz"))
def test_trajectory(name):
    agent = GOLDEN / "agent" if name.startswith("Pendulum") else None
    expected = bytes(range(240, 256)) if name.startswith("binary") else MESSAGE
    assert mcg.receive(GOLDEN / name, agent=agent).message == expected


@pytest.mark.parametrize("name", names("*.txt"))
def test_cover_text(name):
    mode, coupler, _ = name.split(".")
    key = GOLDEN / "key" if mode == "keyed" else None
    assert reveal((GOLDEN / name).read_text("utf-8"), key, coupler=coupler) == MESSAGE


def test_none_has_gone_missing():
    assert (len(names("*.npz")), len(names("*.txt"))) == (19, 8)
