import csv
import io
import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image

import mcg
from mcg import McgError
from mcg.eval import plot, sweep
from mcg.eval._journal import Journal
from mcg.eval._statistics import estimate, estimate_of_few
from mcg.eval._trial import TrialRunner

SMALL = {"tokens": [10, 150], "games": 6, "couplers": ["arimec", "interval"], "seed": 1}
SHORT = SMALL | {"tokens": [10]}


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return sweep("CodeCart", **SMALL, journal=tmp_path_factory.mktemp("sweep") / "journal")


def test_short_messages_arrive_and_those_beyond_the_episode_do_not(rows):
    for row in rows:
        expected = float(row["tokens"] == 150)
        assert (row["error_rate"], row["overflow_rate"]) == (expected, expected)
        assert (row["mean_return"], row["mean_steps"]) == (500, 500)
        assert row["objective"] == 501 - expected
        assert row["token_error_rate"] <= expected
        assert 400 < row["channel_bits"] < 460
        if expected:  # With exact actions, the interval coupler's gain is their surprisal.
            share = row["delivered_bits"] / row["channel_bits"]
            assert share == pytest.approx(1, abs=0.05 if row["coupler"] == "arimec" else 0.005)
        else:
            assert row["delivered_bits"] == pytest.approx(row["message_bits"])


def test_a_row_does_not_depend_on_the_rest_of_the_sweep(rows):
    assert sweep("CodeCart", **SMALL | {"tokens": [150], "couplers": ["interval"]}) == rows[-1:]


def test_functions_of_one_name_get_their_own_rows():
    agents = [lambda _: [0.5, 0.5], lambda _: [1.0, 0.0]]
    even, fixed = sweep("CartPole-v1", tokens=[1], games=3, agents=agents, prior="bytes")
    assert (even["channel_bits"], fixed["channel_bits"]) == (even["mean_steps"], 0)


def test_fimec_pays_for_uniform_tokens():
    couplers = ["arimec", "fimec"]
    rows = sweep("CodeCart", tokens=[50], games=4, couplers=couplers)  # 550 bits if uniform.
    assert [row["error_rate"] for row in rows] == [0, 1]
    assert rows[0]["message_bits"] == rows[1]["message_bits"]


def test_students_interval_by_hand():
    radius = 4.303 / math.sqrt(3)  # From a table, for two degrees of freedom.
    assert estimate_of_few("x", [1, 2, 3])["x_ci"] == pytest.approx([2 - radius, 2 + radius], 1e-3)
    assert estimate_of_few("x", [5, 5]) == {"x": 5, "x_ci": [5, 5]}


def test_jobs_do_not_go_with_a_scheduler():
    with pytest.raises(mcg.McgError, match="not both"):
        sweep("CodeGrid", prior="bytes", jobs=2, scheduler="tcp://127.0.0.1:1")


def test_intervals_by_hand():
    edge = 0.025 ** (1 / 100)
    assert estimate("x", [0] * 100, is_rate=True)["x_ci"] == pytest.approx([0, 1 - edge])
    assert estimate("x", [1] * 100, is_rate=True)["x_ci"] == pytest.approx([edge, 1])
    assert estimate("x", [0, 1] * 200)["x_ci"] == pytest.approx([0.451, 0.549], abs=0.004)
    assert estimate("x", [3.0]) == {"x": 3.0, "x_ci": [None, None]}


@pytest.mark.parametrize("errors", [1, 2, 37, 99])
def test_each_end_of_a_rates_interval_leaves_a_binomial_tail_of_2_5_percent(errors):
    def chance(rate, counts):
        return sum(math.comb(100, k) * rate**k * (1 - rate) ** (100 - k) for k in counts)

    samples = [1] * errors + [0] * (100 - errors)
    low, high = estimate("x", samples, is_rate=True)["x_ci"]
    assert chance(low, range(errors, 101)) == pytest.approx(0.025)
    assert chance(high, range(errors + 1)) == pytest.approx(0.025)
    assert estimate("x", list(map(bool, samples)))["x_ci"] == [low, high]


def test_an_interrupted_sweep_plays_only_what_is_missing(rows, monkeypatch):
    play, played = TrialRunner.play, []

    def counted(*arguments):
        played.append(arguments)
        if len(played) == 10:
            raise KeyboardInterrupt
        return play(*arguments)

    monkeypatch.setattr(TrialRunner, "play", counted)
    with pytest.raises(KeyboardInterrupt):
        sweep("CodeCart", **SMALL)
    (journal,) = Path(os.environ["XDG_CACHE_HOME"], "mcg").iterdir()
    journal.write_bytes(journal.read_bytes()[:-5])
    for _ in range(2):  # The second call only confirms it.
        assert sweep("CodeCart", **SMALL, resume=True) == rows
        assert len(played) == 24 + 2  # The interrupted game, and the one whose line was cut.


def kill_after_first_result(monkeypatch, worker_id):
    add, killed = Journal.add, []

    def add_then_kill(*arguments):
        add(*arguments)
        if not killed:
            killed.append(worker_id())
            os.kill(killed[0], signal.SIGKILL)

    monkeypatch.setattr(Journal, "add", add_then_kill)
    return killed


def test_two_jobs_give_the_same_rows_though_a_worker_is_killed(rows, monkeypatch):
    import multiprocessing

    def worker_id():
        return next(p.pid for p in multiprocessing.active_children() if "Loky" in p.name)

    killed = kill_after_first_result(monkeypatch, worker_id)
    assert sweep("CodeCart", **SHORT, jobs=2) == rows[::2]
    assert killed


@pytest.mark.slow
def test_dask_gives_the_same_rows_though_a_worker_is_killed(rows, monkeypatch):
    from distributed import LocalCluster

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster:
        killed = kill_after_first_result(monkeypatch, lambda: cluster.workers[0].pid)
        assert sweep("CodeCart", **SHORT, scheduler=cluster.scheduler_address) == rows[::2]
    assert killed


def test_the_commands_outputs_agree(cli):
    arguments = "eval", "CodeGrid", "--tokens", "1,2", "--trials", 20, "--noise", "0,0.1"
    rows = json.loads(cli(*arguments, "--json", "--plot", "rates.png")[1])
    assert [(row["noise"], row["tokens"]) for row in rows] == [(0, 1), (0, 2), (0.1, 1), (0.1, 2)]
    table = list(csv.DictReader(io.StringIO(cli(*arguments, "--csv")[1].decode())))
    assert float(table[3]["error_rate_high"]) == rows[3]["error_rate_ci"][1]
    assert f"{rows[3]['error_rate']:.2f} (".encode() in cli(*arguments)[1].splitlines()[4]
    assert np.asarray(Image.open("rates.png")).std() > 0


def test_another_file_is_never_used_as_a_journal(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(mcg.McgError, match="not a sweep's journal"):
        sweep("CodeGrid", journal=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_sweep_needs_no_cache_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert sweep("CodeGrid", tokens=[1], games=2, prior="bytes")[0]["mean_return"] == 1


def test_sizes_past_the_limits_are_refused_before_the_slow_imports():
    sizes = ["--tokens=5,100000000", "--trials=100000000"]
    script = (
        f"import sys, mcg.cli; [mcg.cli.main(['eval', 'CodeGrid', it]) for it in {sizes}];"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert result.stderr.count(b"over the limit") == 2


def test_a_length_is_not_rounded():
    with pytest.raises(McgError, match="whole"):
        sweep("CodeGrid", prior="bytes", tokens=[2.5])


def test_agents_of_one_name_get_rows_of_their_own():
    agents = [lambda _: [0.25] * 4, lambda _: [0.1, 0.4, 0.4, 0.1]]
    rows = sweep("CodeGrid", prior=4, agents=agents, games=2)
    assert [row["agent"] for row in rows] == ["<lambda>", "<lambda> 2"]


@pytest.mark.parametrize("tokens", [[1], [1, 2]])
def test_names_stay_text_in_a_plot(tokens, tmp_path):
    names = {"agent": r"a$\b$", "sender": r"_runs/$\c$.zip"}
    rows = sweep("CodeGrid", prior="bytes", tokens=tokens, games=2)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot([row | names for row in rows], tmp_path / "rates.svg")
    texts = "".join(ElementTree.parse(tmp_path / "rates.svg").getroot().itertext())
    assert all(name in texts for name in names.values())
