"""The script that reproduces the paper, and the figures that it stored."""

import json
import math
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EVAL = Path(__file__).parents[2] / "eval"


def rows_of(path):
    return json.loads(path.read_bytes())["results"]


def test_the_published_byte_errors_are_too_few_for_the_published_entropies():
    """The manual rests on this. Fano's inequality bounds a byte's entropy by its error rate."""
    plots = runpy.run_path(str(EVAL / "papers" / "plots.py"))

    def published(figure, size):
        (point,) = plots["having"](plots["PUBLISHED"], figure=figure, series="ARIMEC", x=str(size))
        return float(point["mean"])

    def fano_bits(rate):
        return -rate * math.log2(rate / 255) - (1 - rate) * math.log2(1 - rate)

    cover, joint = (published("stego_joint_entropy_bytes", size) for size in (10, 50))
    unknown = (joint - cover) * plots["BITS_A_PUBLISHED_UNIT"]
    rate = published("stego_byte_error", 50)
    assert 50 * fano_bits(rate) < unknown < 50 * fano_bits(rate * 100 / 50)


@pytest.mark.slow
@pytest.mark.usefixtures("real_hub")
def test_a_figure_is_the_same_from_jobs_and_from_dask_and_is_resumed(tmp_path):
    from distributed import LocalCluster

    def run(*options):
        line = EVAL / "paper.py", "--figures", "merging", "--samples", 2, "--work", tmp_path
        printed = subprocess.check_output([sys.executable, *map(str, (*line, *options))], text=True)
        return printed.count("points"), rows_of(tmp_path / "paper-merging.json")

    measured, rows = run("--jobs", 2)
    assert measured == len(rows) == 16
    assert min(row["joint_bits"] for row in rows) >= 80
    assert (tmp_path / "paper-merging.png").exists()

    (tmp_path / "points-merging-2.json").write_text(json.dumps({"results": rows[:-3]}))
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster:
        assert run("--scheduler", cluster.scheduler_address) == (3, rows)
