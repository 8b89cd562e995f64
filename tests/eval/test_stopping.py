"""However a run stops, its work is kept and its workers end."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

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


def until(test, seconds=120):
    give_up = time.monotonic() + seconds
    while not test():
        assert time.monotonic() < give_up
        time.sleep(0.02)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stopped(arguments, folder, is_ready, stop):
    """Start Python, stop it once it is ready, and see that no process is left."""
    with (folder / "errors").open("w") as errors:
        run = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    family = [psutil.Process(run.pid)]
    try:
        until(lambda: is_ready() or run.poll() is not None)
        assert run.poll() is None, (folder / "errors").read_text()
        family += family[0].children(recursive=True)
        stop(run)
        run.wait(40)
        until(lambda: not any(map(is_alive, family)), 40)
    finally:
        for process in filter(is_alive, family):
            process.kill()
    return run.returncode, (folder / "errors").read_text()


STOPS = {
    "Ctrl-C": lambda run: os.killpg(run.pid, signal.SIGINT),
    "SIGINT": lambda run: run.send_signal(signal.SIGINT),
    "SIGTERM": lambda run: run.terminate(),
    "SIGTERM to all": lambda run: os.killpg(run.pid, signal.SIGTERM),
    "SIGKILL": lambda run: run.kill(),
}


@pytest.mark.parametrize("cause", [*STOPS, "an error"])
def test_every_worker_saves_its_work_and_ends(tmp_path, cause):
    stop = STOPS.get(cause, lambda _: (tmp_path / "fail").touch())
    status, _ = stopped(
        ["-c", POOL], tmp_path, lambda: len([*tmp_path.glob("*.started")]) == 2, stop
    )
    assert status != 0
    assert sorted(path.name for path in tmp_path.glob("*.saved")) == ["0.saved", "1.saved"]
