"""Minari datasets that releases stored."""

from stored import GOLDEN

import mcg

MESSAGE = b"Meet me at noon."


def test_dataset(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(GOLDEN / "datasets/d7c73fd"))
    assert mcg.receive(mcg.datasets.from_minari("noon-v0")).message == MESSAGE


def test_dataset_of_an_agent_with_wrappers(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(GOLDEN / "datasets/bbf54e1"))
    agent = GOLDEN / "agents/format-3/wrapped"
    assert mcg.receive(mcg.datasets.from_minari("noon-v0"), agent=agent).message == MESSAGE
