"""However a run stops, its work is kept and its workers end."""

import json
import os
import shlex

import pytest
from stopping import STOPS, stopped

from mcg import McgError
from mcg._utils.workers import worker_pool

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="It sends signals.")]

POOL = """
import os, pathlib, sys, time
from mcg._utils.workers import worker_pool

def work(task):
    try:
        pathlib.Path(f"{task}.started").touch()
        while not (task == 0 and os.path.exists("fail")):
            time.sleep(0.05)
        raise RuntimeError
    finally:
        time.sleep(task)  # The second is slow to save.
        pathlib.Path(f"{task}.saved").touch()

with worker_pool(2, None) as pool:
    list(pool.map(work, [0, 1]))
"""


@pytest.mark.parametrize("cause", [*STOPS, "an error"])
def test_every_worker_saves_its_work_and_ends(tmp_path, cause):
    stop = STOPS.get(cause, lambda _: (tmp_path / "fail").touch())
    status, _ = stopped(
        ["-c", POOL], tmp_path, lambda: len([*tmp_path.glob("*.started")]) == 2, stop
    )
    assert status != 0
    assert sorted(path.name for path in tmp_path.glob("*.saved")) == ["0.saved", "1.saved"]


# It stalls in every process once some games are finished, for as long as the file `stall` exists.
SENDER = """
import os, pathlib, time

def send(observation):
    journals = pathlib.Path(os.environ["XDG_CACHE_HOME"]).glob("mcg/sweep-*")
    if os.path.exists("stall") and sum(it.read_text().count("\\n") for it in journals) > 6:
        pathlib.Path(f"{os.getpid()}.stalled").touch()
        time.sleep(600)
    with open("steps", "a") as steps:
        steps.write(".")
    return 1 + int(observation["message"][0]) % 2
"""


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("cause", ["Ctrl-C", "SIGTERM", "SIGKILL"])
def test_a_stopped_sweep_resumes_to_the_same_rows(cli, tmp_path, cause, jobs):
    (tmp_path / "own.py").write_text(SENDER)
    (tmp_path / "stall").touch()
    words = (
        f"eval CodeGrid --prior 64 --sender own.py:send --trials 30 --json --jobs {jobs}".split()
    )
    status, errors = stopped(
        ["-m", "mcg", *words],
        tmp_path,
        lambda: len([*tmp_path.glob("*.stalled")]) == jobs,
        STOPS[cause],
    )
    assert status == {"Ctrl-C": 130, "SIGTERM": 143, "SIGKILL": -9}[cause]
    if cause != "SIGKILL":
        assert errors == f"Stopped. To carry on: {shlex.join(['mcg', *words, '--resume'])}\n"
    (tmp_path / "stall").unlink()

    def rows_and_steps(*flags):
        (tmp_path / "steps").write_text("")
        return json.loads(cli(*words[:-2], *flags)[1]), (tmp_path / "steps").stat().st_size

    (resumed, fewer), (whole, steps) = rows_and_steps("--resume"), rows_and_steps()
    assert resumed == whole
    assert 0 < fewer < steps


def test_a_cluster_says_that_it_has_no_workers_and_then_that_it_is_gone(monkeypatch):
    from distributed import LocalCluster

    said = []
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:

        def warn(text, *_, **__):
            if "waiting for workers" in str(text):
                said.append(text)
                cluster.close()

        monkeypatch.setattr("warnings.warn", warn)
        with (
            pytest.raises(McgError, match="is gone"),
            worker_pool(1, cluster.scheduler_address) as pool,
        ):
            list(pool.map(abs, [1]))
    assert len(said) == 1
