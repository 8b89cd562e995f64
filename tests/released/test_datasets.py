"""Minari datasets that releases stored."""

import json
import shutil

import pytest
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


def test_an_episode_that_was_cut_short_comes_back_with_no_ending(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(GOLDEN / "datasets/cut-short"))
    trajectory = mcg.datasets.from_minari("noon-v0")
    assert not (trajectory.terminated | trajectory.truncated).any()
    assert mcg.receive(trajectory).message == MESSAGE


@pytest.mark.parametrize("were_played", [True, False])
def test_an_older_dataset_gives_only_the_endings_that_it_knew(were_played, monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "copy"))
    shutil.copytree(GOLDEN / "datasets/d7c73fd", tmp_path / "copy")
    path = tmp_path / "copy/noon-v0/data/metadata.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"mcg_has_endings": were_played}))
    trajectory = mcg.datasets.from_minari("noon-v0")
    assert (trajectory.terminated is not None) == were_played
    assert (trajectory.final_observations is not None) == were_played
    assert trajectory.truncated is None
