import json
from pathlib import Path

import numpy as np
import pytest

from mcg.eval import watch_sweep
from mcg.eval.watching import _sweep
from mcg.eval.watching._sweep import WatchWorker
from mcg.watching import Sighting, UnreadError, watchers_to_try

LOGS = {"sizes": [8, 60], "distortions": ["none", "noise-10"], "episodes": 1}


def test_what_fits_is_read_and_a_journal_spares_the_games(tmp_path, monkeypatch):
    """An episode of CodeCart holds about 400 readable bits, and 60 bytes are 480."""
    rows = watch_sweep("CodeCart", "states", games=1, journal=tmp_path / "journal", **LOGS)
    assert [(row["bytes"], row["distortion"], row["read"]) for row in rows] == [
        (8, "none", 1),
        (8, "noise-10", 0),
        (60, "none", 0),
        (60, "noise-10", 0),
    ]
    assert rows[0]["error_rate_ci"] == pytest.approx([0, 1 - 0.025])
    monkeypatch.setattr(WatchWorker, "_seen", None)
    assert watch_sweep("CodeCart", "states", games=1, journal=tmp_path / "journal", **LOGS) == rows


@pytest.mark.slow
def test_another_process_gives_the_same_rows_and_the_wrong_key_nothing(cli):
    command = "eval CodeCart --view states --seconds 10 --trials 1".split()  # noqa: SIM905
    here = cli(*command, "--json")[1]
    assert json.loads(here)[0]["read"] == 1
    assert cli(*command, "--json", "--jobs", 2)[1] == here
    row = cli(*command, "--wrong-key")[1].decode().splitlines()[1].split()
    assert row == ["none", "8", "1.00", "(0.03", "to", "1.00)", "0", "-"]


@pytest.mark.parametrize("order", [1, -1])
def test_readable_bits_are_the_pixel_watchers_in_any_order(monkeypatch, order):
    """The tracker's watcher reads both games, and the pixel watcher only the first."""
    messages, risks = [], set()

    def seen(_, message, seed):
        messages.append(message)
        return iter(np.zeros((2, 16, 16, 3), np.uint8))

    def read(source, watchers, secret, risk):
        risks.add(risk)
        is_pixels = watchers[0].backend.kind == "pixels"
        if is_pixels and len(messages) > 1:
            raise UnreadError("too faint")
        return Sighting(messages[-1], 2, 300.0 if is_pixels else 500.0)

    monkeypatch.setattr(_sweep, "watchers_to_try", lambda *x: watchers_to_try(*x)[::order])
    monkeypatch.setattr(WatchWorker, "_seen", seen)
    monkeypatch.setattr(_sweep, "read", read)
    [row] = watch_sweep("CodeCart", "video", games=2)
    assert (row["read"], row["readable_bits"], row["watcher"]) == (2, 300, "pixels")
    assert risks == {0.5}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--bytes 8", "--bytes needs --view"),
        ("--view video --tokens 8", "--tokens does not go with --view"),
        ("--view states --distortion mirror", "no distortion of states; choose from none, noise"),
        ("--view video --distortion crop-2", "from 0.05 to 1"),
        ("--view video --distortion mirror-1", "takes no strength"),
        ("--view video --seconds 1 --episodes 1", "not both"),
        ("--view video --seconds nan", "finite and above 0"),
        ("--view states --bytes 2000", "do not fit"),
    ],
)
def test_refusals(refused, arguments, cause):
    assert cause in refused("eval", "CodeCart", *arguments.split())
    assert not any(Path().iterdir())
