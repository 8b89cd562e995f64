"""Journals of sweeps that releases stored."""

import json
import shutil
from pathlib import Path

import pytest
from released_rows import assert_same_rows
from stored import GOLDEN

import mcg

JOURNALS = GOLDEN / "journals"

pytestmark = pytest.mark.filterwarnings("ignore:.*did not measure delivered_bits")


@pytest.mark.parametrize("kept", [True, False])
def test_journal_of_9367675(tmp_path, kept):
    """Its games are not played again, and playing them again gives the same rows."""
    journal, stored = tmp_path / "journal", (JOURNALS / "9367675/sweep.jsonl").read_bytes()
    journal.write_bytes(stored if kept else b"")
    options = {"tokens": [10, 120], "games": 3, "couplers": ["arimec", "interval"]}
    rows = mcg.eval.sweep("CodeCart", **options, journal=journal)
    assert_same_rows(rows, JOURNALS / "9367675/sweep-rows.json")
    assert not kept or journal.read_bytes() == stored


@pytest.mark.parametrize("kept", [True, False])
def test_journal_of_d7c73fd(tmp_path, monkeypatch, kept):
    """Its games are not played again, and playing them again gives the same rows."""
    monkeypatch.chdir(GOLDEN / "agents/d7c73fd")
    journal, lines = tmp_path / "journal", (JOURNALS / "d7c73fd/sweep.jsonl").read_bytes()
    journal.write_bytes(lines if kept else b"")
    options = {"prior": "bytes", "tokens": [4, 400], "games": 2, "couplers": ["interval"]}
    rows = mcg.eval.sweep("Pendulum-v1", agents=["imported", "run"], **options, journal=journal)
    assert_same_rows(rows, JOURNALS / "d7c73fd/sweep-rows.json")
    assert not kept or journal.read_bytes() == lines


@pytest.mark.parametrize("kept", [True, False])
def test_journal_of_bbf54e1(tmp_path, monkeypatch, kept):
    """Its games are not played again, and playing them again gives the same rows."""
    monkeypatch.chdir(GOLDEN / "agents/bbf54e1")
    journal, lines = tmp_path / "journal", (JOURNALS / "bbf54e1/sweep.jsonl").read_bytes()
    journal.write_bytes(lines if kept else b"")
    agent = mcg.load_agent("live.zip", wrappers=["TimeFeatureWrapper", "VecFrameStack(n_stack=2)"])
    options = {"prior": "bytes", "tokens": [1, 8], "games": 2, "couplers": ["midpoint"]}
    rows = mcg.eval.sweep("CartPole-v1", agents=[agent], **options, journal=journal)
    assert_same_rows(rows, JOURNALS / "bbf54e1/sweep-rows.json")
    assert not kept or journal.read_bytes() == lines


def test_old_games_say_what_they_did_not_measure(tmp_path):
    """Under noise, d2c8178's `channel_bits` were an entropy."""
    journal = Path(shutil.copy(JOURNALS / "d2c8178/sweep.jsonl", tmp_path))
    options = {"prior": "bytes", "tokens": [1], "noise": [0, 0.2], "journal": journal}
    stored = json.loads((JOURNALS / "d2c8178/sweep-rows.json").read_bytes())
    with pytest.warns(UserWarning, match="8 of the journal's games"):
        exact, noisy = mcg.eval.sweep("CodeGrid", games=4, **options)
    assert {key: exact[key] for key in stored[0]} == stored[0]
    unknown = [key for key in stored[1] if key.startswith(("channel_bits", "overflow_rate"))]
    assert [key for key in stored[1] if noisy[key] != stored[1][key]] == unknown
    assert noisy["channel_bits"] is noisy["overflow_rate"] is None
    for games in (4, 5, 5):  # A new game does not stand for the old ones.
        rows = mcg.eval.sweep("CodeGrid", games=games, **options)
        assert [row["delivered_bits"] for row in rows] == [None, None]
    assert journal.read_text().count("\n[") == 10


@pytest.mark.parametrize("kept", [True, False])
def test_journal_of_3223f39(tmp_path, kept):
    """Format 2. Its games are not played again, and playing them again gives the same rows."""
    journal, lines = tmp_path / "journal", (JOURNALS / "3223f39/sweep.jsonl").read_bytes()
    journal.write_bytes(lines if kept else b"")
    options = {"games": 3, "noise": [0, 0.2], "journal": journal}
    rows = mcg.eval.sweep("CodeGrid", prior=4, senders=["learned"], **options)
    rows += mcg.eval.sweep("CodeGrid", tokens=[2], states_only=True, **options)
    assert_same_rows(rows, JOURNALS / "3223f39/sweep-rows.json")
    assert not kept or journal.read_bytes() == lines


def test_journal_of_watching(tmp_path):
    journal = Path(shutil.copy(JOURNALS / "bbf54e1/watch.jsonl", tmp_path))
    options = {"sizes": [8], "distortions": ["none", "noise-10"], "episodes": 1, "games": 1}
    rows = mcg.eval.watch_sweep("CodeCart", "states", **options, journal=journal)
    assert_same_rows(rows, JOURNALS / "bbf54e1/watch-rows.json")
    assert journal.read_bytes() == (JOURNALS / "bbf54e1/watch.jsonl").read_bytes()
