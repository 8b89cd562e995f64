"""A workload of `int8_models.py`, which prints its figures as JSON. Any release can run it."""

import argparse
import hashlib
import json
import resource
import subprocess
import sys
import tempfile
import time


def message(prior: str, text: str) -> dict:
    """Send and receive a text on CodeCart, with the model loaded and the kernels compiled."""
    import mcg

    figures: dict = {}
    for coupler in ("arimec", "interval"):
        mcg.load("CodeCart", prior=prior, coupler=coupler).send("Meet me at noon.", seed=0)
        start = time.perf_counter()
        trajectory = mcg.load("CodeCart", prior=prior, coupler=coupler).send(text, seed=0)
        middle = time.perf_counter()
        if mcg.receive(trajectory, prior=prior).message != text:
            raise RuntimeError("the message did not come back")
        figures[f"{coupler}_send_s"] = middle - start
        figures[f"{coupler}_receive_s"] = time.perf_counter() - middle
        figures[f"{coupler}_actions"] = hashlib.sha256(trajectory.actions.data).hexdigest()[:16]
    return figures


def sweep(prior: str, _text: str) -> dict:
    """Play 32 games at each of the paper's four lengths, with each of three couplers."""
    import mcg.eval

    options = {"prior": prior, "couplers": ["arimec", "fimec", "interval"]}
    mcg.eval.sweep("CodeCart", tokens=[2], games=2, **options)
    start = time.perf_counter()
    mcg.eval.sweep("CodeCart", tokens=[10, 20, 50, 100], games=32, **options)
    return {"sweep_s": time.perf_counter() - start}


def command(prior: str, text: str) -> dict:
    """Run a whole `mcg send`. This process has not imported mcg, so it adds nothing to the peak."""
    line = [sys.executable, "-m", "mcg", "send", "CodeCart", text, "--prior", prior, "--seed", "0"]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([*line, "-o", "run.npz"], cwd=folder, check=True, capture_output=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return {"command_s": time.perf_counter() - start, "command_mb": peak * 1024 / 1e6}


WORKLOADS = {work.__name__: work for work in (message, sweep, command)}

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("workload", choices=WORKLOADS)
options.add_argument("prior")
options.add_argument("text")
given = options.parse_args()
print(json.dumps(WORKLOADS[given.workload](given.prior, given.text)))
