"""A game whose states are discrete, and whose moves often go another way than the action's."""

import numpy as np
import pytest

from mcg.watching import broadcast, train_watcher, watch


@pytest.mark.slow
def test_discrete_states_on_slippery_ice(tmp_path):
    options = {"agent": lambda _: [0.25] * 4}
    watcher = train_watcher("FrozenLake-v1", view="states", steps=6000, **options)
    assert 0.1 < watcher.bits < np.log2(4 / 3)  # An action rules out one move of four.
    broadcast("FrozenLake-v1", b"ice", tmp_path / "a.csv", watcher=watcher, seed=0, **options)
    assert watch("FrozenLake-v1", tmp_path / "a.csv", watcher=watcher).message == b"ice"
