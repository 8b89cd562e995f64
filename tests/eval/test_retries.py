"""A sweep uses all of its workers, and plays again whatever a dead one had in hand."""

import os
import time
from contextlib import suppress

import pytest

from mcg.eval import sweep

pytestmark = pytest.mark.slow  # Each test starts several processes.

OPTIONS = {"tokens": [1], "games": 6, "prior": "bytes", "couplers": ["interval"]}


@pytest.fixture(scope="module")
def undisturbed():
    """The rows of a sweep in this process, and an observation from the end of its last game."""
    seen = []

    def policy(observation):
        seen.append(str(observation.tolist()))
        return [0.5, 0.5]

    rows = sweep("CartPole-v1", agents=[policy], **OPTIONS)
    return rows, seen[-1]


def sweep_elsewhere(folder, fatal_observation=None, **options):
    """Return the rows, and the observations that each worker was asked about.

    No worker plays until two have started. The first to meet `fatal_observation` dies.
    """
    caller = os.getpid()

    def policy(observation):
        if os.getpid() != caller:
            with (folder / f"{os.getpid()}.log").open("a") as log:
                print(observation.tolist(), file=log)
            give_up = time.monotonic() + 120
            while len(list(folder.glob("*.log"))) < 2:
                assert time.monotonic() < give_up, "no second worker started"
                time.sleep(0.05)
            if str(observation.tolist()) == fatal_observation:
                with suppress(FileExistsError):
                    (folder / "died").mkdir()
                    os._exit(1)
        return [0.5, 0.5]

    rows = sweep("CartPole-v1", agents=[policy], **OPTIONS, **options)
    return rows, [set(path.read_text().splitlines()) for path in folder.glob("*.log")]


def test_two_jobs_share_the_games_between_two_workers(undisturbed, tmp_path):
    rows, (first, second) = sweep_elsewhere(tmp_path, jobs=2)
    assert rows == undisturbed[0]
    assert first - second and second - first


def test_the_game_of_a_dead_local_worker_is_played_again(undisturbed, tmp_path):
    expected, fatal = undisturbed
    rows, logs = sweep_elsewhere(tmp_path, fatal, jobs=2)
    assert rows == expected
    assert sum(fatal in log for log in logs) == 2


def test_the_game_of_a_dead_dask_worker_is_played_again(undisturbed, tmp_path):
    from distributed import LocalCluster

    expected, fatal = undisturbed
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster:
        rows, logs = sweep_elsewhere(tmp_path, fatal, scheduler=cluster.scheduler_address)
    assert rows == expected
    assert sum(fatal in log for log in logs) == 2
