"""A prior that a release trained, and what was sent under it."""

from stored import GOLDEN

import mcg


def test_trained_prior(monkeypatch):
    monkeypatch.chdir(GOLDEN / "priors" / "d7c73fd")
    assert mcg.receive("prior.npz").message == b"Meet me at noon."
