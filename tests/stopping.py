"""Stopping a run in another process, as a terminal or a scheduler does."""

import os
import signal
import subprocess
import sys
import time

import psutil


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
